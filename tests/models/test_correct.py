"""A correct choice that was ours, and may not be the user's, is doubted."""

import networkx as nx
import pytest

import jaxddm as jd

WITH_BOT = nx.DiGraph([*nx.complete_graph(5, nx.DiGraph).edges, (0, "bot")])
MISLED = jd.CoupledDDM(WITH_BOT, {**dict.fromkeys(range(5), 0.3), "bot": -0.1})
SPLIT = jd.SocialDDM(nx.complete_graph(4), [0.5, 0.5, 0.5, -0.5], social_drift=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **given: jd.simulate(MISLED, 1.5, 5_000, **given), "against the own drifts"),
        (lambda **given: jd.interrogate(MISLED, 1.0, **given), "against the own drifts"),
        (lambda **given: jd.simulate(SPLIT, 1.0, 5_000, **given), "differs between nodes"),
    ],
    ids=["outvoted", "interrogated", "pooled"],
)
def test_it_is_doubted_until_it_is_given(call, message):
    with pytest.warns(jd.DoubtfulResultWarning, match=f"{message}.*correct="):
        assert call().warnings
    assert not call(correct=1).warnings


def test_one_misinformed_node_among_many_is_no_cause():
    assert not jd.interrogate(jd.CoupledDDM(nx.complete_graph(4), [0.5, 0.5, 0.5, -0.5]), 1.0).warnings
