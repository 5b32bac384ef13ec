"""The joint method under jit and grad: its step, its assembly and its kernel, with no runner between them."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._base import limits
from ..._base.arrays import opened, single, staged
from ..._base.devices import Machine
from ..._base.inputs import is_traced
from ..._base.types import Key
from ..._models.thresholds import Thresholds
from ..._request.checks import check_work
from ..._request.request import Request
from ..._step.marks import Marks
from ..network.method import Step
from .assembly import JointAssembly
from .survival import Shares, Smooth, expected
from .traced import most_steps, sparse_steps, steps_needed


class Smoothed(NamedTuple):
    error_rate: Float[Array, "nodes"]
    decision_time: Float[Array, "nodes"]
    undecided: Float[Array, "nodes"]
    dt: float | Array


def smoothed(request: Request, trials: int, key: Key, one_level: bool) -> Smoothed:
    """With `one_level`, one threshold at each node stands for all of its sides."""
    accuracy = request.accuracy
    limit = accuracy.max_time
    assert limit is not None
    needed = (
        steps_needed(request)
        if accuracy.dt is None
        else round(limit / float(Marks.deadline(limit).dividing(accuracy.dt)))
    )
    steps = sparse_steps(request) if request.scheme.sparse and is_traced(needed) else needed
    compiled = steps if isinstance(steps, int) else most_steps(request.model, limit)
    if compiled > limits.HORIZON:
        raise ValueError(f"max_time/dt is {steps:,} steps, past the limit of {limits.HORIZON:,}. Shorten max_time.")
    check_work(trials, compiled * request.sde.drift.size)
    step = Step(limit / steps, accuracy.tolerance, steps, compiled)
    if not is_traced(request.sde, steps):
        request.scheme.check(request.flow, step.dt)

    smooth, parameters = _assemble(request, step, key, one_level)
    layout = Machine.current().tuning.layout(smooth.process.shape)
    found = expected(parameters, smooth, trials, compiled + len(request.sde.jumps), layout)
    if is_traced(needed):
        # A loop that is too short does no harm if all but a hundredth of the tolerance has decided by its end.
        cut_short = (steps > compiled) & (found[2].max() > accuracy.tolerance / 100)
        found = eqx.error_if(
            found,
            cut_short | (needed > steps),
            f"These traced values need more than the {compiled:,} steps that were compiled, to keep the tolerance. "
            "Pass dt= (jaxddm.simulate(model, threshold, route='joint').dt is a guide), or a shorter max_time.",
        )
    error_rate, time, undecided = found
    return Smoothed(error_rate, time * step.dt + single(request.model.non_decision), undecided, step.dt)


def _assemble(request: Request, step: Step, key: Key, one_level: bool) -> tuple[Smooth, Array]:
    """The engine's form, and the thresholds as its parameters: a row for each side, or one row for all."""
    sde = request.sde
    initial, symmetric, moving = request.thresholds
    # The process takes its levels from the parameters, so that no other array depends on them.
    blank = Thresholds(np.zeros(initial.shape), symmetric, opened(moving, np.float32(0)))
    field = opened(sde.field, np.zeros(request.flow.size, np.float32), np.float32(0))
    assembly = JointAssembly(replace(request, sde=sde._replace(field=field), thresholds=blank), step)
    process = assembly.process(key)
    readout = assembly.readout(request.conserved, request.posterior)
    shares = Shares(readout, assembly.pool(request.conserved), process.horizon)

    basis = sde.choices.outward[:, None] if one_level else np.eye(len(initial))
    basis = basis if moving is None else basis[:, :0]
    unit = assembly.units.unit[: request.nodes]
    origin = -sde.choices.origin(sde.start[: request.nodes])[:, 0] / unit * np.ones((len(initial), 1))
    smooth = Smooth(process, shares, *single((staged(origin), staged(basis[..., None] / unit))))
    parameters = initial[: basis.shape[1], 0] if basis.size else np.zeros((0, request.nodes))
    return smooth, single(staged(parameters))
