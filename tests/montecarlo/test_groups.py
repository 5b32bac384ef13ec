import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import NINE, assert_close, mean_and_se


def test_three_isolated_nodes_give_the_rates_of_independent_agents():
    p, rules = 0.119203, ["majority", "unanimity", "first"]
    group = jd.simulate(jd.CoupledDDM(nx.empty_graph(3), 1.0), 1.0, 400_000, group=rules).group
    assert group.nodes == tuple(rules)
    agree = p**3 + (1 - p) ** 3
    assert_close(group.error_rate, group.error_rate_se, np.array([3 * p**2 - 2 * p**3, p**3 / agree, p]))
    assert_close(group.undecided, np.sqrt(agree * (1 - agree) / 400_000), np.array([0, 1 - agree, 0]))
    grid = np.linspace(0, 20, 20_001)
    first = np.trapezoid((1 - jd.theory.ddm_distribution(grid, 1, 1)) ** 3, grid)
    assert_close(group.decision_time[2], group.decision_time_se[2], first)


@pytest.mark.slow
def test_coupled_groups_agree_with_the_reference():
    truth = jd.reference.simulate(NINE, 0.2, 1.2, trials=20_000, dt=0.005)
    group = jd.simulate(jd.CoupledDDM(NINE, 0.2), 1.2, group=["first", 5]).group
    for index, quorum in enumerate((1, 5)):
        right, wrong = (np.sort(np.where(truth.choice == c, truth.time, np.inf))[:, quorum - 1] for c in (1, -1))
        assert_close(group.error_rate[index], group.error_rate_se[index], *mean_and_se(wrong < right))
        assert_close(group.decision_time[index], group.decision_time_se[index], *mean_and_se(np.minimum(right, wrong)))


def test_a_tie_is_no_majority():
    trials = jd.sample(jd.CoupledDDM(nx.empty_graph(2), 0.2), 1.0, 2_000, group="majority")
    agree = trials.choice[:, 0] == trials.choice[:, 1]
    np.testing.assert_array_equal(trials.group.choice[:, 0], np.where(agree, trials.choice[:, 0], 0))
    np.testing.assert_array_equal(trials.group.time[:, 0], np.where(agree, trials.time.max(1), np.nan))


@pytest.mark.parametrize(
    ("group", "message"), [(10, "more than the 9 nodes"), ("most", "'majority'"), (0, "1 or more")]
)
def test_bad_rules_are_refused(group, message):
    with pytest.raises(ValueError, match=message):
        jd.simulate(jd.CoupledDDM(NINE, 0.1), 1.0, group=group)
