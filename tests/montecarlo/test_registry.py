"""A new method is one class, and one line that registers it."""

import pytest

import jaxddm as jd
from jaxddm._montecarlo import registry
from jaxddm._montecarlo.per_node.method import PerNodeMethod
from jaxddm._montecarlo.plan import CannotServeError, Method
from tests.truth import ONE, assert_close


class Bargain(Method):
    """The cheapest of all, for a lone node. It runs the per-node method's jobs, unless the threshold is high."""

    route = "bargain"

    def obstacle(self, request):
        return "a network" if request.nodes > 1 else None

    def cost(self, request):
        return 0.0

    def plan(self, request, key, size):
        if request.thresholds.initial.max() > 1:
            raise CannotServeError("The threshold is too high.")
        return PerNodeMethod().plan(request, key, size)._replace(route=self.route)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "METHODS", (*registry.METHODS, Bargain()))


@pytest.mark.parametrize(("threshold", "route"), [(1.0, "bargain"), (1.2, "joint")])
def test_the_cheapest_method_that_can_serve_runs_and_is_checked(threshold, route):
    result = jd.simulate(jd.CoupledDDM(ONE, 0.5), threshold)
    assert result.route == route and "agree" in result.step_check
    assert_close(result.error_rate, result.error_rate_se, jd.theory.ddm_error_rate(0.5, threshold))


def test_users_can_name_it_and_are_told_what_it_cannot_serve():
    with pytest.raises(ValueError, match='route="bargain" cannot serve a network'):
        jd.simulate(jd.CoupledDDM(jd.graphs.nine_node(), 0.5), 1.0, route="bargain")
    with pytest.raises(ValueError, match="too high"):
        jd.simulate(jd.CoupledDDM(ONE, 0.5), 1.2, route="bargain")
