import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import NINE, assert_close, mean_and_se


def test_paths_are_the_trials_of_sample_and_reach_the_threshold_when_marked():
    model = jd.CoupledDDM(NINE, 0.1, noise=1.5, start=0.5)
    found = jd.paths(model, 2.0, trials=4, key=3)
    np.testing.assert_allclose(found.decision_time, jd.sample(model, 2.0, 4, 3, dt=found.time[0, 1]).time)
    np.testing.assert_allclose(found.evidence[:, 0], 0.5)
    for trial, node in np.ndindex(4, 9):
        when, path = found.decision_time[trial, node], found.evidence[trial, :, node]
        assert (
            abs(np.interp(when, found.time[trial], path) - 2 * found.choice[trial, node])
            < 3 * 1.5 * found.time[0, 1] ** 0.5
        )
        assert np.abs(path[found.time[trial] < when]).max() < 2


@pytest.mark.slow
def test_paths_have_the_gaussian_law():
    model = jd.CoupledRace(nx.DiGraph([(0, 1), (1, 2)]), [0.5, 0, 0], noise=[1, 2, 0.5])
    found = jd.paths(model, jd.LinearCollapse(50.0, 1.0), trials=4_000, max_time=2.0, dt=0.25)
    assert found.evidence.shape == found.threshold.shape == (4_000, 9, 3, 3)
    np.testing.assert_allclose(found.threshold[0, :, 0, 0], 50 - found.time[0])
    last, mean = found.evidence[:, -1], jd.theory.mean(model, 2.0)
    assert_close(*mean_and_se(last), mean, bias=0)
    centred = (last - mean)[..., 0]
    assert_close(*mean_and_se(centred[:, :, None] * centred[:, None]), jd.theory.covariance(model, 2.0), bias=0)
