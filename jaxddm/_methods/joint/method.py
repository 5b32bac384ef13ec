"""The joint method: its cost, and its jobs."""

from functools import partial

import numpy as np

from ..._base.bundle import PerMember, per_member
from ..._base.types import Key
from ..._engine import devices
from ..._engine.decisions import decisions
from ..._engine.sums import summarize
from ..._models.base import Model
from ..._stepping.joint import JointAssembly
from ..._stepping.joint_step import JointStep, Step, maximum_tests, shares_maximum
from ..._stepping.request import Request, node_obstacle
from ..._stepping.schemes import prefers_sparse
from ..base import Plan
from ..jobs import Jobs
from ..network.method import FIRST_ROUND, NetworkMethod, Tabling
from ..per_node.planner import NodePlanner
from ..work import Work
from .assembly import by_maximum, by_passage
from .deadline import count_choices

# These are of a CPU, in node-steps of a small graph, and `benchmarks/run costs` measures them. A product with a dense
# matrix costs one for every so many states; and an entry of a sparse one as much as so many of a dense one.
_DENSE_STATES_A_STEP = 70
_SPARSE_ENTRY = 40
# A sparse matrix keeps a row of a lane busy for every so many entries.
_ENTRIES_A_ROW = 8


def step_cost(states: int, channels: int, sparse_entries: int, nodes: int, tests: float) -> float:
    """The first test of each node is counted in its step, and each further one costs half as much."""
    product = _SPARSE_ENTRY * sparse_entries / states if sparse_entries else states
    return states * channels * (1 + product / _DENSE_STATES_A_STEP) + nodes * (tests - 1) / 2


class JointMethod(NetworkMethod):
    def obstacle(self, request: Request) -> str | None:
        return None if request.model._influence() is None else "nodes that react to each other's decisions"

    def cost(self, request: Request) -> PerMember:
        bundle = request.bundle
        pace = bundle.most(request.survey.usual_pace)
        tests = min(request.levels, maximum_tests(request.levels))
        entries = request.flow.sparse.nnz if prefers_sparse(request.sde, bundle) else 0
        # A trial lasts until its slowest node decides, which is about twice as long as a typical one takes.
        return (
            2
            * pace
            * step_cost(request.flow.size // bundle.members, 1, entries, request.nodes // bundle.members, tests)
        )

    def step(self, request: Request) -> Step:
        return JointStep(request).step

    def tabling(self, model: Model) -> Tabling:
        return Tabling("boundary.levels")

    def plan(self, request: Request, key: Key, size: int | None) -> Plan:
        whole = JointStep(request)
        size = size if _can_pad(request) else None
        rules = len(request.groups)
        own = request.nodes // request.bundle.members
        columns = np.r_[request.asked % own, (size or own) + np.arange(rules)]
        plain = Jobs(request.cells, len(request.sde.choices.values))
        rare = np.zeros_like(request.posterior)
        for levels in whole.bands():
            band = whole if len(levels) == request.levels else JointStep(request.at_levels(levels))
            if node_obstacle(request) is None:
                rare[levels] = band.rare
            posterior = band.request.posterior & ~rare[levels]
            plain.add_network(partial(_band_works, band.request, band.step, key, size, posterior), levels, columns)
        # Errors that these paths would not show are left to tilted paths of each node alone.
        request.bundle.part_with(request.bundle.most(rare))
        nodes = NodePlanner(request, key)
        nodes.run(rare[:, request.asked] & (request.purpose.negligible is not None))
        tolerance = per_member(np.maximum(whole.step.tolerance, nodes.tolerance))
        return Plan(
            request=request,
            route=self.route,
            plain=plain,
            tilted=nodes.tilted,
            posterior=np.pad((request.posterior & ~rare)[:, request.asked], [(0, 0), (0, rules)]),
            log_bound=nodes.log_bound,
            tolerance=tolerance,
            first_round=FIRST_ROUND,
            cutoff=whole.step.cutoff,
            stepping=request.scheme.stepping,
            suspect=request.sde.field is not None and tolerance > request.accuracy.tolerance,
        )

    def work(self, request: Request, step: Step, key: Key) -> Work:
        return _band_works(request, step, key, None, request.posterior, 0)[0]


def _can_pad(request: Request) -> bool:
    plain = request.sde.is_linear and request.sde.correlation is None and request.thresholds.moving is None
    return plain and not request.scheme.sparse and not request.groups


def _band_works(
    request: Request, step: Step, key: Key, size: int | None, posterior: np.ndarray, shortenings: int
) -> list[Work]:
    """One for each member."""
    members = request.bundle.shape
    step = step.shortened(shortenings, request.accuracy.tolerance)
    purpose = request.purpose
    assembly = JointAssembly(request, step, size)
    conserved = None if purpose.keeps_trials else request.conserved
    shares_peak = shares_maximum(request) and request.scheme.stepping == "exact" and not step.timed
    job = (by_maximum if shares_peak else by_passage)(assembly, key, conserved)
    read = decisions if purpose.keeps_trials else count_choices if purpose.at_deadline else summarize
    kind, leaves = devices.flatten(job, assembly.readout(conserved, posterior), read, stacked=bool(members))

    shape = job.process.shape
    entries = request.flow.sparse.nnz if request.scheme.sparse else 0
    tests = maximum_tests(shape.thresholds) if shares_peak else shape.thresholds
    cost = step_cost(shape.states, shape.channels, entries, shape.nodes, tests)
    rows = max(shape.nodes * (2 if shares_peak else shape.thresholds), entries * shape.channels // _ENTRIES_A_ROW)
    own = zip(*leaves, strict=True) if members else [leaves]
    return [
        Work(kind, each, mean_steps, cost, rows, dt, tiled=purpose.repeated)
        for each, mean_steps, dt in zip(
            own, np.ravel(step.mean_steps).tolist(), np.ravel(step.dt).tolist(), strict=True
        )
    ]
