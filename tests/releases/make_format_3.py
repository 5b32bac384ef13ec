"""Makes tests/data/format-3, in the folder named.

Run it with release 0260e0a on the path, whose private names it patches.
"""

import contextlib
import sys
from pathlib import Path
from unittest.mock import patch

import networkx as nx
import numpy as np
import studies
from jaxddm._run import checkpoint, journal

import jaxddm as jd
from jaxddm._sweep import scheduler


def results():
    trio = jd.CoupledDDM(nx.path_graph(["=1+1", "b", "c"]), 0.4)
    yield "result", jd.simulate(trio, 1.0, 20_000, group="majority")
    yield "samples", jd.sample(trio, 1.0, 50)
    yield "optimum", jd.optimize(jd.CoupledDDM(studies.LONE, 1.0), jd.Wald(0.1))
    yield "solution", jd.solve(trio, thresholds=[1.0, 1.5])
    yield "design", jd.choose_leaders(trio, jd.BayesRisk(20.0), 1, threshold=1.0)
    trials = jd.interop.trial_table(jd.sample(jd.CoupledDDM(studies.LONE, 1.0), 0.8, 400))
    trials["subject"] = np.repeat(["=a", "b"], 200)
    arguments = (lambda p, _: (jd.CoupledDDM(studies.LONE, p["v"]), p["a"]), trials, {"v": 0.5, "a": 1.0})
    yield "fit", jd.fit(*arguments)
    yield "fits", jd.fit(*arguments, each="subject")


def stop(self, key, arrays, put=journal.Journal.put):
    put(self, key, arrays)
    raise KeyboardInterrupt


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for name, result in results():
        for suffix in (".nc", ".csv"):
            result.save(out / f"{name}{suffix}")
    checkpoint.SECONDS_BETWEEN_FILES = -1
    scheduler._PART_SECONDS = studies.PART_SECONDS
    studies.on_a_path(out / "sweep").to_netcdf(out / "sweep.nc", engine="h5netcdf")
    studies.solved(out / "solved")
    # As if they were killed: the second cell of one has only its first part, and that of the other has nothing.
    for path in [*out.glob("sweep/piece-000001-[!0]*"), *out.glob("solved/piece-000001-*")]:
        path.unlink()
    with patch.object(journal.Journal, "put", stop), contextlib.suppress(KeyboardInterrupt):
        studies.to_a_target(studies.LONE, out / "journal-lone")
