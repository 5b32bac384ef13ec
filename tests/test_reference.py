import pytest

import jaxddm as jd
from tests.truth import CASES, ONE, assert_matches, graph_of, single_ddm


def test_it_gives_the_closed_forms():
    truth = single_ddm(-0.6, 1.0, 1.3, 0.2, -0.5)
    assert_matches(jd.reference.simulate(ONE, -0.6, 1.0, noise=1.3, start=0.2, lower=-0.5, trials=100_000), truth)


def test_it_gives_the_independent_values_on_a_directed_graph():
    case = CASES["directed"]
    assert_matches(jd.reference.simulate(graph_of("listeners"), 0.3, 1.5, noise=case["noise"], dt=0.01), case)


def test_it_stops_at_its_limit():
    with pytest.raises(ValueError, match="max_steps=10"):
        jd.reference.simulate(ONE, 0.0, 100.0, max_steps=10)
