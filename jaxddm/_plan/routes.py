"""The two ways to the nodes' estimates, behind one interface, and the choice between them."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from .._common.inputs import one_of
from .._common.types import RouteName
from .._gaussian.krylov import MOST_FACTORIZED
from .._schemes.choice import prefers_sparse
from .per_node.cells import has_independent_modes
from .per_node.planner import IrreducibleError, NodePlanner
from .per_node.works import step_cost
from .request import Plan
from .social import SocialPlan
from .work import CORE_RATE, Runs, joint_step_cost

# On a graph up to this size, asking for fewer nodes never changes the route, and so never a node's trials.
_SMALL = 256


class Route(NamedTuple):
    """Arrays are [thresholds, columns]: the nodes asked for, and then the group rules."""

    name: RouteName
    plain: Runs
    tilted: Runs
    """For error rates that the plain trials cannot give."""
    posterior: np.ndarray
    """Where the plain trials' errors are weighed, not counted."""
    log_bound: np.ndarray
    """On error rates that are proved negligible; infinite elsewhere."""
    tolerance: float
    first_round: int
    """Trials enough to tell how many more a target needs."""
    horizon: float | None
    """The time at which trials are cut off, if only a trial run can tell that they end before it."""
    method: Literal["exact", "heun", "euler"] = "exact"
    suspect: bool = False
    """Whether a step that the user gave looks too long for a drift function, whose bias is the least well foreseen."""

    @property
    def shortenings(self) -> int:
        """How many times the steps have been shortened from the first guess."""
        return self.plain.shortenings

    def shortened(self, times: int = 1) -> "Route":
        route = self
        for _ in range(times):
            route = route._replace(plain=route.plain.shortened(), tilted=route.tilted.shortened())
        return route


def check_route(route: object) -> RouteName | None:
    return None if route is None else one_of(route, "route", ("joint", "per-node"))


def plan_route(plan: Plan, key: np.ndarray, name: RouteName | None, size: int | None = None) -> Route:
    """`size` pads a joint job, as in `Assembly`."""
    if name == "per-node" and (cause := obstacle(plan)):
        raise ValueError(f'route="per-node" cannot serve {cause}. Leave out route=, or pass route="joint".')
    if isinstance(plan, SocialPlan):
        return _social(plan, key)
    if (name or cheaper_route(plan)) == "per-node":
        try:
            return _per_node(plan, key)
        except IrreducibleError:
            if name is not None:
                raise
    return _joint(plan, key, size)


def obstacle(plan: Plan, groups_matter: bool = True) -> str | None:
    if plan.sde.is_race or not plan.sde.is_linear:
        return f"a {type(plan.model).__name__}, but only linear models of two choices"
    if plan.accuracy.euler:
        return 'method="euler"'
    return "group=, which needs every node of a trial" if plan.groups and groups_matter else None


def cheaper_route(plan: Plan) -> RouteName:
    """From each node's usual step. The time of a trial is much the same on both routes, and drops out."""
    survey, size = plan.survey, plan.flow.size
    if obstacle(plan):
        return "joint"
    if len(plan.asked) < survey.nodes and survey.nodes > _SMALL:
        return "per-node"
    rates = np.maximum(survey.rate / 1.5, (6 / survey.distance.sum(0)) ** 2)
    tests = min(len(rates), 3 + len(rates) / 8)
    entries = plan.flow.sparse.nnz if prefers_sparse(plan.sde) else 0
    # Joint trials last until their slowest node decides.
    joint = 2 * rates.max() * (joint_step_cost(size, 1, entries) + survey.nodes * (tests - 1) / 2)
    independent = has_independent_modes(survey)
    modes = min(size, 4 if independent else 8) * (2 if survey.drift_sd.any() else 1)
    # Planning is set against a run of 10,000 trials of 50 steps. The joint route wins a near tie, as it compiles once.
    each = step_cost(modes, independent) + _planning_seconds(plan) * CORE_RATE / 5e5
    return "per-node" if 1.5 * each * rates.sum() < joint and size > 12 or 20 * each * rates.sum() < joint else "joint"


def _planning_seconds(plan: Plan) -> float:
    """For one node, roughly."""
    size, entries = plan.flow.size, plan.flow.sparse.nnz
    if has_independent_modes(plan.survey):
        return 7e-4 if size <= MOST_FACTORIZED else 3e-3 + 2e-7 * (entries + 5 * size)
    return 5e-3 + 3e-9 * size**2 if size <= MOST_FACTORIZED else 0.03 + 3e-6 * (entries + 20 * size)


def first_estimate(plan: Plan, name: RouteName | None) -> tuple[float, float]:
    """Before any planning: the seconds that it will take, and those of one core for each trial of all the nodes."""
    if obstacle(plan) or (name or cheaper_route(plan)) == "joint":
        return 0.0, 0.0
    cells = len(plan.asked) * len(plan.posterior)
    return _planning_seconds(plan) * len(plan.asked) + 5e-4 * cells, 300 / CORE_RATE * cells


def _per_node(plan: Plan, key: np.ndarray) -> Route:
    planner = NodePlanner(plan, key)
    planner.run()
    return Route(
        "per-node", planner.plain, planner.tilted, planner.posterior, planner.log_bound, planner.tolerance, 512, None
    )


def _joint(plan: Plan, key: np.ndarray, size: int | None) -> Route:
    step, rules, rare = plan.step, len(plan.groups), np.zeros_like(plan.posterior)
    plain, planner = Runs((len(rare), len(plan.asked) + rules), plan.sde.drift.shape[1]), NodePlanner(plan, key)
    size = size if plan.can_pad else None
    columns = np.r_[plan.asked, (size or len(plan.model.nodes)) + np.arange(rules)]
    for levels, band in plan.bands():
        if not obstacle(plan, groups_matter=False):
            rare[levels] = band.step.rare
        plain.add_joint(partial(band.work, key, size=size, posterior=band.posterior & ~rare[levels]), levels, columns)
    planner.run(rare[:, plan.asked] & (plan.negligible is not None))
    posterior = np.pad((plan.posterior & ~rare)[:, plan.asked], [(0, 0), (0, rules)])
    horizon = step.horizon * step.dt if step.may_not_end else None
    tolerance = max(step.tolerance, planner.tolerance)
    method, suspect = step.scheme.method, plan.sde.field is not None and tolerance > plan.accuracy.tolerance
    return Route(
        "joint", plain, planner.tilted, posterior, planner.log_bound, tolerance, 4_096, horizon, method, suspect
    )


def _social(plan: SocialPlan, key: np.ndarray) -> Route:
    columns = np.r_[plan.asked, len(plan.model.nodes) + np.arange(len(plan.groups) + plan.order_columns)]
    shape, bands = (len(plan.posterior), len(columns)), plan.bands()
    plain, steps = Runs(shape), [band.step for _, band in bands]
    for levels, band in bands:
        plain.add_joint(partial(band.work, key), levels, columns)
    horizon = next((step.horizon * step.dt for step in steps if step.may_not_end), None)
    tolerance = max(step.tolerance for step in steps)
    return Route("joint", plain, Runs(shape), np.zeros(shape, bool), np.full(shape, np.inf), tolerance, 4_096, horizon)
