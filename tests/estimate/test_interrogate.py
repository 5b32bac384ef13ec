import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxddm as jd
from tests.truth import NINE, ONE, assert_close, graph_of


def test_long_after_mixing_the_variance_is_the_centralized_one_plus_one_over_certainty():
    asked = jd.interrogate(jd.CoupledDDM(NINE, -0.1, 2.0), [50.0, 0.0])
    mu = np.array([8.1, *[4.263158] * 4, *[1.603960] * 4])
    np.testing.assert_allclose(
        asked.error_rate, [stats.norm.cdf(-5 / (2 * np.sqrt(50 / 9 + 1 / mu))), [0.5] * 9], rtol=1e-6
    )
    assert asked.to_dataframe().shape[0] == 18
    assert "Exact" in str(asked)


@pytest.mark.parametrize(
    "make",
    [
        lambda **more: jd.CoupledOU(graph_of("listeners"), [0.5, 0, 0.2, 0], 0.3, [1, 0.5, 1, 2], 0.2, **more),
        lambda **more: jd.CoupledRace(nx.path_graph(3), [0.2, 0.5, 0.0], start=[0.3, 0, 0], **more),
    ],
)
def test_the_exact_rates_are_what_simulation_gives(make):
    # Any variability at all sends the model to the engine.
    exact, simulated = jd.interrogate(make(), 2.0), jd.interrogate(make(variability=jd.Variability(1e-9)), 2.0)
    assert (exact.trials, simulated.trials) == (0, 100_000)
    assert_close(simulated.choice_probability, 0.5 / np.sqrt(100_000), exact.choice_probability, bias=0)


def test_tiny_rates_of_a_race_keep_their_accuracy():
    asked = jd.interrogate(jd.CoupledRace(ONE, [2.0, 0.0]), 50.0)
    np.testing.assert_allclose(asked.error_rate, stats.norm.cdf(-100 / np.sqrt(100)), rtol=1e-8)


def test_a_negative_time_is_refused():
    with pytest.raises(ValueError, match="time is -1"):
        jd.interrogate(jd.CoupledDDM(NINE, 0.1), -1)
