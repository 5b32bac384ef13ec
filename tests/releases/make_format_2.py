"""Makes tests/data/format-2, in the folder named.

Run it with release 5d11bfc on the path, whose private names it patches.
"""

import contextlib
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import networkx as nx
import studies

import jaxddm as jd


def results(folder):
    trio = jd.CoupledDDM(nx.path_graph(["=1+1", "b", "c"]), 0.4)
    result = jd.simulate(trio, 1.0, 20_000, group="majority")
    result.save(folder / "result.nc")
    result.save(folder / "result.csv")
    jd.sample(trio, 1.0, 50).save(folder / "samples.nc")
    jd.optimize(jd.CoupledDDM(studies.LONE, 1.0), jd.Wald(0.1)).save(folder / "optimum.nc")


@patch("jaxddm._verbs.sweep.store._SECONDS_BETWEEN_PIECES", -1)
@patch("jaxddm._verbs.sweep.scheduler._PART_SECONDS", studies.PART_SECONDS)
def killed(study, folder):
    """Its later cells have only their first parts."""
    found = study(folder)
    for path in folder.glob("piece-00000[12]-[!0]*"):
        path.unlink()
    return found


@patch("jaxddm._run.journal._SECONDS_BETWEEN_FILES", -1)
def stopped(study, folder):
    """After the first entry of its journal."""
    journal = sys.modules["jaxddm._run.journal"].Journal

    def put_and_stop(self, key, arrays, put=journal.put):
        put(self, key, arrays)
        raise KeyboardInterrupt

    with patch.object(journal, "put", put_and_stop), contextlib.suppress(KeyboardInterrupt):
        study(folder)


def social(folder):
    killed(studies.social_in_parts, folder / "social").to_netcdf(folder / "social.nc", engine="h5netcdf")
    stopped(studies.social_to_a_target, folder / "journal-social")


if __name__ == "__main__":
    out = Path(sys.argv[1])
    results(out)
    killed(studies.in_parts, out / "sweep")
    stopped(partial(studies.to_a_target, studies.LONE), out / "journal-lone")
    stopped(partial(studies.to_a_target, studies.CLIQUE), out / "journal-clique")
    social(out)
