"""The calls behind tests/data/format-2 and format-3. They use public names alone, so that any release can make them."""

import networkx as nx

import jaxddm as jd

# A lone node keeps its step from release to release. The clique's times are tight, so its step has changed.
LONE, CLIQUE = nx.empty_graph(1), nx.complete_graph(4)
GRID = {"drift": 1.0, "noise": 0.6, "threshold": 0.6}
SOCIAL = {"drift": 0.1, "kick": 0.4, "threshold": [0.8, 1.0]}
# As the scheduler's `_PART_SECONDS`, so that these small cells have several parts, as large ones do.
PART_SECONDS = 0.006


def in_parts(out):
    return jd.sweep(jd.CoupledDDM, {"finished": LONE, "lone": LONE, "clique": CLIQUE}, GRID, 40_000, out=out)


def to_a_target(graph, out):
    return jd.sweep(jd.CoupledDDM, [graph], GRID, target_se={"decision_time": 0.002}, tolerance=0.003, out=out)


def social_in_parts(out, trials=8_192):
    return jd.sweep(jd.SocialDDM, {"finished": CLIQUE, "begun": CLIQUE}, SOCIAL, trials, group=2, out=out)


def social_to_a_target(out):
    return jd.sweep(jd.SocialDDM, [CLIQUE], SOCIAL, target_se={"decision_time": 0.006}, group=2, out=out)


def on_a_path(out, drifts=(0.5, 1.0), trials=40_000):
    grid = {"drift": list(drifts), "threshold": [0.6, 0.8]}
    return jd.sweep(jd.CoupledDDM, {"path": nx.path_graph(3)}, grid, trials, out=out)


def solved(out):
    return jd.sweep(jd.CoupledDDM, {"finished": LONE, "not begun": LONE}, GRID, route="solver", out=out)
