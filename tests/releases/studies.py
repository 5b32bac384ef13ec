"""The calls behind tests/data/format-2. Run as a program with release 5d11bfc on the path, it makes those files."""

import contextlib
import sys
from pathlib import Path
from unittest.mock import patch

import networkx as nx

import jaxddm as jd
from jaxddm._run import journal
from jaxddm._verbs.sweep import scheduler, store

# A lone node keeps its step from release to release. The clique's times are tight, so its step has changed.
LONE, CLIQUE = nx.empty_graph(1), nx.complete_graph(4)
GRID = {"drift": 1.0, "noise": 0.6, "threshold": 0.6}
# So that these small cells have several parts, as large ones do.
SMALL_PARTS = patch.object(scheduler, "_PART_SECONDS", 0.006)


def in_parts(out):
    graphs = {"finished": LONE, "lone": LONE, "clique": CLIQUE}
    with SMALL_PARTS:
        return jd.sweep(jd.CoupledDDM, graphs, GRID, 40_000, out=out)


def to_a_target(graph, out):
    return jd.sweep(jd.CoupledDDM, [graph], GRID, target_se={"decision_time": 0.002}, tolerance=0.003, out=out)


def _stop_after_the_first_entry(self, key, arrays, put=journal.Journal.put):
    put(self, key, arrays)
    raise KeyboardInterrupt


def main(folder):
    trio = jd.CoupledDDM(nx.path_graph(["=1+1", "b", "c"]), 0.4)
    result = jd.simulate(trio, 1.0, 20_000, group="majority")
    result.save(folder / "result.nc")
    result.save(folder / "result.csv")
    jd.sample(trio, 1.0, 50).save(folder / "samples.nc")
    jd.optimize(jd.CoupledDDM(LONE, 1.0), jd.Wald(0.1)).save(folder / "optimum.nc")
    with patch.object(store, "_SECONDS_BETWEEN_PIECES", -1), patch.object(journal, "_SECONDS_BETWEEN_FILES", -1):
        in_parts(folder / "sweep")
        # As if it had been killed: the later cells have only their first parts.
        for path in (folder / "sweep").glob("piece-00000[12]-[!0]*"):
            path.unlink()
        for name, graph in (("lone", LONE), ("clique", CLIQUE)):
            with (
                patch.object(journal.Journal, "put", _stop_after_the_first_entry),
                contextlib.suppress(KeyboardInterrupt),
            ):
                to_a_target(graph, folder / f"journal-{name}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
