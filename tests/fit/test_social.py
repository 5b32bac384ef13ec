"""The likelihood of choices that neighbours see."""

import jax
import networkx as nx
import numpy as np
import pandas
import pytest
from scipy import linalg

import jaxddm as jd
from tests.truth import assert_close

FOUR = nx.complete_graph(4)
TRUTH = {"drift": 0.3, "threshold": 1.5, "social": 0.5, "exponent": 0.7}


def make(p, _):
    return jd.SocialDDM(FOUR, p["drift"], social_drift=p["social"], exponent=p["exponent"]), p["threshold"]


def table(times, choices):
    trial, node = np.indices(np.shape(times)).reshape(2, -1)
    return pandas.DataFrame({"trial": trial, "node": node, "rt": np.ravel(times), "response": np.ravel(choices)})


def by_a_chain(jumps, drifts, time, threshold, start, noise, cells=1_200):
    """A walk on a fine grid: the densities of the upper choice and of the lower, and the chance of neither."""
    step = 2 * threshold / cells
    held = 1.0 * (np.arange(1, cells) == round((start + threshold) / step))
    for length, drift in zip(np.diff([0, *jumps, time]), drifts, strict=True):
        up, down = noise**2 / (2 * step**2) + np.array([1, -1]) * drift / (2 * step)
        scale = (up / down) ** (np.arange(1, cells) / 2)
        rates, modes = linalg.eigh_tridiagonal(np.full(cells - 1, -up - down), np.full(cells - 2, (up * down) ** 0.5))
        held = scale * (modes @ (np.exp(rates * length) * (modes.T @ (held / scale))))
    return held[-1] * up, held[0] * down, held.sum()


@pytest.mark.parametrize("times", [(0.5, 0.9, 1.4), (0.8, 0.801, 0.802), (0.004, 0.3, 0.9)], ids=str)
def test_it_is_a_fine_walks_however_close_two_decisions_are(times):
    """Node 2 hears 0 and 1, with weights 1 and 2, and each has a delay of its own."""
    graph = nx.DiGraph([(0, 1, {"weight": 0}), (2, 0, {"weight": 1}), (2, 1, {"weight": 2})])
    delays = np.array([0.1, 0.3, 0.2])
    model = jd.SocialDDM(graph, 0.4, 1.2, 0.25, social_drift=0.8, exponent=0.6, non_decision=delays)
    rt = np.array([times + delays] * 3)
    data = table(rt, [[1, -1, 1], [1, -1, -1], [1, -1, -1]]).assign(limit=np.r_[[9] * 8, rt[0, 2]])
    data.loc[8, ["rt", "response"]] = np.nan
    truth = by_a_chain(times[:2], (0.4, 1.2, -0.4), times[2], 1.5, 0.25, 1.2)
    found = jd.log_likelihood(model, 1.5, data, deadline="limit")
    np.testing.assert_allclose(found[2::3], np.log(truth), atol=0.002)
    alone = jd.theory.ddm_density(times[1], 0.4, 1.5, 1.2, 0.25, choice=-1, log=True)
    np.testing.assert_allclose(found[1], alone)


@pytest.mark.parametrize("runs", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_all_four_parameters_are_recovered_with_honest_errors(runs):
    first = {"drift": 0.1, "threshold": 1.0, "social": 0.2, "exponent": 1.0}
    fits = [jd.fit(make, jd.sample(*make(TRUTH, None), 500, key), first, progress=False) for key in range(runs)]
    z = np.array([[(each.params[name] - TRUTH[name]) / each.se[name] for name in TRUTH] for each in fits])
    assert all(each.converged for each in fits) and "Composite" not in str(fits[0])
    assert (np.abs(z.mean(0)) < 4 / runs**0.5).all() and max(fits[0].se.values()) < 0.15
    if runs > 1:
        assert_close(z.std(0), (2 * runs) ** -0.5, 1, bias=0)


def test_it_is_differentiable_and_is_nan_where_float32_cannot_hold_it():
    data = jd.interop.trial_table(jd.sample(*make(TRUTH, None), 30))

    def total(p):
        return jd.log_likelihood(*make(p, None), data).sum()

    traced = jax.jit(jax.value_and_grad(total))
    value, slopes = traced(TRUTH)
    assert value == pytest.approx(total(TRUTH), abs=0.01)
    for name, at in TRUTH.items():
        truth = (total(TRUTH | {name: at + 1e-4}) - total(TRUTH | {name: at - 1e-4})) / 2e-4
        assert slopes[name] == pytest.approx(truth, rel=0.01, abs=0.02)
    assert np.isnan(traced(TRUTH | {"social": 5.0})[0])


def test_a_drift_too_strong_to_resolve_is_doubted():
    with pytest.warns(jd.DoubtfulResultWarning, match="may be off by more than 0.01"):
        jd.log_likelihood(jd.SocialDDM(nx.path_graph(2), 0.1, social_drift=20), 1.5, table([[1, 1.01]], [[1, 1]]))


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"kick": 0.5}, 4, "in an order that the data do not hold"),
        ({"non_decision": 0.2, "variability": jd.Variability(non_decision_range=0.1)}, 4, "no variability"),
        ({}, 3, "sees the choices of 3, whose choice in that trial is not in the data"),
    ],
)
def test_what_has_no_likelihood_is_refused(options, rows, message):
    with pytest.raises(ValueError, match=message):
        jd.log_likelihood(
            jd.SocialDDM(FOUR, social_drift=0.5, **options), 1.0, table([[1, 2, 3, 4]], [[1, -1, 1, 1]])[:rows]
        )
