"""The per-node method: what it can serve, and at what cost."""

from ..._base.bundle import PerMember
from ..._base.devices import TILE
from ..._base.types import Key
from ..._gaussian.krylov import MOST_FACTORIZED
from ..._stepping.request import Request, node_obstacle
from ..base import Forecast, Method, Plan
from ..work import CORE_RATE
from .cells import has_independent_modes
from .planner import NodePlanner
from .works import step_cost

# On a graph up to this size, asking for fewer nodes never changes the route, and so never a node's trials.
_SMALL = 256
# The joint method wins a near tie, as it compiles once. On a tiny graph compiling is most of a run, so it wins by more.
_TINY = 12
_HANDICAP = 1.5
_TINY_HANDICAP = 20
# Planning is set against a run of 10,000 trials of 50 steps.
_USUAL_STEPS = 5e5
# The usual number of modes, if they are independent and if not; a drift that varies doubles it.
_USUAL_MODES = {True: 4, False: 8}
# For the first forecast: the seconds of planning one threshold of one node, and the node-steps of a trial of it.
_CELL_SECONDS = 5e-4
_TRIAL_STEPS = 300


class PerNodeMethod(Method):
    route = "per-node"

    def obstacle(self, request: Request) -> str | None:
        return node_obstacle(request) or ("group=, which needs every node of a trial" if request.groups else None)

    def cost(self, request: Request) -> PerMember:
        if len(request.asked) < request.nodes and request.nodes > _SMALL:
            return 0.0
        survey = request.survey
        size = request.flow.size // request.bundle.members
        independent = has_independent_modes(survey)
        modes = min(size, _USUAL_MODES[independent]) * (2 if survey.drift_sd.any() else 1)
        each = step_cost(modes, independent) + _planning_seconds(request) * CORE_RATE / _USUAL_STEPS
        pace = request.bundle.apart(survey.usual_pace).sum((-2, -1))
        return (_HANDICAP if size > _TINY else _TINY_HANDICAP) * each * pace

    def forecast(self, request: Request) -> Forecast:
        cells = len(request.asked) * request.levels
        planning = _planning_seconds(request) * len(request.asked) + _CELL_SECONDS * cells
        return Forecast(planning, _TRIAL_STEPS / CORE_RATE * cells)

    def plan(self, request: Request, key: Key, size: int | None) -> Plan:
        request.bundle.part_with(True)
        nodes = NodePlanner(request, key)
        nodes.run()
        # Rare errors have trials of their own here, so one tile tells how many more are needed.
        return Plan(
            request, self.route, nodes.plain, nodes.tilted, nodes.posterior, nodes.log_bound, nodes.tolerance, TILE
        )


def _planning_seconds(request: Request) -> float:
    """For one node, roughly: a fixed part, and a part for each entry that is multiplied (`benchmarks/run costs`)."""
    size = request.flow.size // request.bundle.members
    entries = request.flow.sparse.nnz
    if has_independent_modes(request.survey):
        return 7e-4 if size <= MOST_FACTORIZED else 3e-3 + 2e-7 * (entries + 5 * size)
    return 5e-3 + 3e-9 * size**2 if size <= MOST_FACTORIZED else 0.03 + 3e-6 * (entries + 20 * size)
