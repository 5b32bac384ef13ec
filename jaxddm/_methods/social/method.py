"""The social method: its jobs."""

import numpy as np

from ..._base import limits
from ..._base.arrays import scalar, single, staged
from ..._base.devices import Shape
from ..._base.inputs import key_words
from ..._base.per_trial import PerTrial
from ..._base.types import Key
from ..._engine import devices
from ..._engine.lanes import Job
from ..._engine.sums import summarize
from ..._models.base import Model
from ..._models.events import refuse_social
from ..._models.sde import Influence
from ..._stepping.dynamics import Dense
from ..._stepping.joint import Assembly
from ..._stepping.joint_step import Step
from ..._stepping.matrices import as_sparse
from ..._stepping.request import Request
from ..._stepping.schemes import Units
from ..base import Plan
from ..jobs import Jobs
from ..network.method import FIRST_ROUND, NetworkMethod, Tabling
from ..work import Work
from .kernel import DecisionOrder, SocialProcess, Sway
from .order import Order, ordered_decisions, summarize_ordered
from .step import SocialStep, influence_of

# Choices are heard through a dense matrix on a small graph, or if over one entry in so many is a link.
_SMALL = 64
_SPARSITY = 30
# In node-steps of a small graph: a node's step, and each of its thresholds; and the entries of a product in one.
_NODE_COST = 1.5
_LEVEL_COST = 0.5
_ENTRIES_A_STEP = 70
# A node's six draws and its record keep about so many rows of a lane busy, for each threshold.
_ROWS = 3


class SocialMethod(NetworkMethod):
    def obstacle(self, request: Request) -> str | None:
        return "nodes that share their evidence" if request.model._influence() is None else None

    def cost(self, request: Request) -> float:
        return _step_cost(request) * request.survey.usual_pace.max()

    def step(self, request: Request) -> Step:
        if request.accuracy.euler:
            refuse_social('method="euler"')
        if request.purpose.at_deadline:
            refuse_social("This function")
        return SocialStep(request).step

    def tabling(self, model: Model) -> Tabling:
        _, kick, strength, _ = influence_of(model)
        varied = {"kick": kick, "social_drift": strength}
        return Tabling(
            levels="levels",
            any_noise=True,
            jumps={"influence.kick": np.ones(()) if callable(kick) else kick},
            pushes={"influence.strength": strength},
            blank={name: 1.0 for name, value in varied.items() if isinstance(value, PerTrial) and value.values.any()},
        )

    def plan(self, request: Request, key: Key, size: int | None) -> Plan:
        # A threshold changes what the others see, so each needs paths of its own.
        every = np.arange(request.levels)
        bands = [every] if request.purpose.nested else every[:, None]
        columns = np.r_[request.asked, request.nodes + np.arange(len(request.groups))]
        plain = Jobs(
            request.cells, further=None if request.purpose.repeated else Order.blank(request.levels, request.nodes)
        )
        steps = []
        for levels in bands:
            band = request.at_levels(levels)
            steps.append(self.step(band))
            work = self.shortening(band, steps[-1], key)
            plain.add_network(lambda shortenings, work=work: [work(shortenings)], levels, columns)
        return Plan(
            request=request,
            route=self.route,
            plain=plain,
            tilted=Jobs(request.cells),
            posterior=np.zeros(request.cells, bool),
            log_bound=np.full(request.cells, np.inf),
            tolerance=max(step.tolerance for step in steps),
            first_round=FIRST_ROUND,
            cutoff=next((step.cutoff for step in steps if step.may_not_end), None),
        )

    def work(self, request: Request, step: Step, key: Key) -> Work:
        sde = request.sde
        purpose = request.purpose
        assembly = Assembly(request, step)
        process = SocialProcess(
            pushes=staged(sde.drifts[..., 0] * step.dt / assembly.units.unit),
            edges=staged(np.array(sde.starts[1:], float) / step.dt),
            influence=_sway(influence_of(request.model), assembly.units),
            levels=assembly.levels(),
            variation=assembly.variation(),
            key=staged(key_words(key)),
            horizon=scalar(step.horizon),
            shape=Shape(request.levels, request.nodes, request.nodes, 1),
        )
        read = ordered_decisions if purpose.keeps_trials else summarize if purpose.repeated else summarize_ordered
        job = Job.empty(single(process), DecisionOrder(None))
        kind, leaves = devices.flatten(job, assembly.readout(None, request.posterior), read)
        rows = _ROWS * request.nodes * request.levels
        return Work(kind, leaves, step.mean_steps, _step_cost(request), rows, step.dt, tiled=purpose.repeated)


def _step_cost(request: Request) -> float:
    hearing = min(request.nodes**2 / _ENTRIES_A_STEP, len(influence_of(request.model).network.weights))
    return request.nodes * (_NODE_COST + _LEVEL_COST * request.levels) + hearing


def _sway(influence: Influence, units: Units) -> Sway:
    network, kick, strength, exponent = influence
    assert not isinstance(kick, PerTrial) and not isinstance(strength, PerTrial)
    weights = network.adjacency().sparse()
    size = units.nodes
    dense = size <= _SMALL or size <= limits.DENSE_STATES and size**2 < _SPARSITY * weights.nnz
    factor, function = (np.ones(()), kick) if callable(kick) else (kick, None)
    return Sway(
        listen=Dense(staged(weights.toarray())) if dense else as_sparse(weights),
        kick=units.column(factor / units.unit) if factor.any() else None,
        kick_at=function,
        dt=scalar(units.dt),
        strength=units.column(strength * units.dt / units.unit) if strength.any() else None,
        exponent=units.column(exponent) if strength.any() and (exponent != 1).any() else None,
    )
