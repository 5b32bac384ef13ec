"""`surrogate`: error rates and decision times that JAX can differentiate."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _limits
from ._engine.devices import Machine
from ._engine.survival import Shares, Smooth, expected
from ._inputs import count, is_traced, key_words, namespace, number
from ._models.base import SDE, Model, check_model, spread
from ._models.flow import Flow
from ._models.thresholds import Thresholds, check_thresholds
from ._plan.process import Assembly, single
from ._plan.request import Plan, check_accuracy, check_correct, check_work, posterior_mask
from ._plan.step import Accuracy, Step, check_stability, prefers_sparse, scheme_for


class Surrogate(eqx.Module):
    """What `surrogate` returns: a pytree, with one value for each node. Means are over decided probability."""

    error_rate: Float[Array, "nodes"]
    decision_time: Float[Array, "nodes"]
    undecided: Float[Array, "nodes"]
    """The probability still undecided at `max_time`. Check that it is small."""
    dt: float = eqx.field(static=True)


def surrogate(
    model: Model,
    threshold: Any,
    trials: int = 10_000,
    key: Any = 0,
    *,
    max_time: float,
    lower: Any = None,
    tolerance: float | None = None,
    dt: float | None = None,
    correct: Any = None,
) -> Surrogate:
    """Each node's error rate and decision time, as smooth functions of the thresholds and the model.

    It is pure JAX, for use under jit, vmap, grad and jacfwd. Each step takes its share of a decision,
    survival × crossing chance, so the mean is the true value and there is no temperature. The thresholds,
    the key and every parameter of the model may be traced; the other arguments are `simulate`'s.

    Left out, `dt` follows from whatever is known. Edge weights must be; for a threshold that is not,
    the step serves any at least min(√(max_time/400), 2/√(largest degree)) times the noise from the start.
    """
    sde, trials = check_model(model)._sde(), count(trials, "trials", most=_limits.TRIALS)
    accuracy = check_accuracy(tolerance, dt, max_time=number(max_time, "max_time"))
    thresholds = check_thresholds(model, sde, [threshold], lower)
    dt = accuracy.dt or _default_dt(model, threshold, lower, accuracy)
    steps = math.ceil(max_time / dt * (1 - 1e-9))
    if steps > _limits.HORIZON:
        raise ValueError(f"max_time/dt is {steps:,} steps, past the limit of {_limits.HORIZON:,}. Shorten max_time.")
    check_work(trials, steps * sde.drift.size)
    dt, flow = float(max_time / steps), Flow(sde)
    sparse = prefers_sparse(sde) and not is_traced(model)
    step = Step(dt, accuracy.tolerance, scheme_for(sde, flow, sparse, False), sparse, steps, steps, False)
    if not is_traced(model):
        check_stability(flow, dt, step.scheme, sparse)
    one_level = lower is None and not (sde.is_race and _per_alternative(threshold, model, sde))
    smooth, parameters = assemble(Assembly(model, sde, flow, step), thresholds, one_level, correct, key)
    layout = Machine.current().layout(smooth.process.shape)
    error_rate, time, undecided = expected(parameters, smooth, trials, steps, layout)
    return Surrogate(error_rate, time * dt + single(model.non_decision), undecided, dt)


def _per_alternative(threshold: Any, model: Model, sde: SDE) -> bool:
    leaves = list(threshold.values()) if isinstance(threshold, dict) else threshold
    return not callable(threshold) and jnp.asarray(leaves).shape not in ((), (len(model.nodes),))


def assemble(assembly: Assembly, thresholds: Thresholds, one_level: bool, correct: Any, key: Any) -> tuple[Smooth, Any]:
    """The engine's form, and the thresholds as its parameters: a row for each side, or one row for all."""
    model, sde, nodes = assembly.model, assembly.sde, assembly.nodes
    if sde.exchanges is not None:
        raise ValueError("Gossip's evidence jumps, so its decisions have no smooth surrogate. Use jaxddm.tradeoff.")
    choice, conserved = check_correct(model, sde, correct), model._conserved()
    posterior = posterior_mask(model, conserved, thresholds, None if correct is None else choice)
    # The process takes its levels from the parameters, so that no other array depends on them.
    blank = thresholds._replace(initial=np.zeros(thresholds.initial.shape))
    process = assembly.process(blank, key_words(key))
    shares = Shares(assembly.readout(conserved, choice, posterior), assembly.pool(conserved), process.horizon)
    sides, unit = len(thresholds.initial), assembly.unit[:nodes]
    basis = np.eye(sides) if not one_level else np.ones((sides, 1)) if sde.is_race else np.array([[1.0], [-1.0]])
    basis = basis if thresholds.moving is None else basis[:, :0]
    origin = namespace(sde.start, unit).broadcast_to(
        0.0 if sde.is_race else -sde.start[:nodes, 0] / unit, (sides, nodes)
    )
    smooth = Smooth(process, shares, *single((origin, basis[..., None] / unit)))
    parameters = thresholds.initial[: basis.shape[1], 0] if basis.size else np.zeros((0, nodes))
    return smooth, single(parameters)


def _known(value: Any) -> Any:
    """Outside jit and vmap, a tracer still holds its value."""
    inner = value.to_concrete_value() if is_traced(value) else value
    return np.asarray(inner, float) if is_traced(value) and inner is not None else value


def _default_dt(model: Model, threshold: Any, lower: Any, accuracy: Accuracy) -> float:
    model, threshold, lower = jax.tree.map(_known, (model, threshold, lower))
    horizon, size = accuracy.max_time or 0.0, len(model.nodes)
    unknown = is_traced(threshold, lower, *(getattr(model, name) for name in ("noise", "start")))
    model = _with_stand_ins(model, {"noise": 1.0, "start": 0.0, "leak": 10 / horizon, "non_decision": 0.0})
    noise = np.min(getattr(model, "noise"))  # noqa: B009
    drifts = np.eye(np.shape(getattr(model, "drifts", [0]))[-1])[0]
    speed = noise * math.sqrt(25 / horizon)
    model = _with_stand_ins(model, {"drift": speed, "drifts": speed * drifts})
    if is_traced(model):
        raise ValueError(
            "The step cannot be chosen, because the edge weights or other rates of the model are traced. "
            "Pass dt=; jaxddm.simulate(model, threshold).dt, on typical values, is a good one."
        )
    levels: Sequence[Any] = [threshold]
    if unknown:
        sde = model._sde()
        reach = min(math.sqrt(horizon / 400), 2 / math.sqrt(Flow(sde).stiffness.max() + 1e-300))
        offset = np.ptp(sde.start[:size], axis=1) if sde.is_race else np.abs(sde.start[:size, 0])
        offset = offset + (0 if model.variability is None else spread(model.variability.start_range, size))
        levels, lower = [offset + factor * reach * sde.noise[:size] for factor in (1, 3)], None
    return Plan(model, levels, lower, accuracy, smooth=True).step.dt


def _with_stand_ins(model: Model, values: dict[str, Any]) -> Model:
    for name, value in values.items():
        old: Any = getattr(model, name, None)
        if is_traced(old) and eqx.is_array(old):
            model = eqx.tree_at(lambda m, name=name: getattr(m, name), model, np.broadcast_to(value, np.shape(old)))  # pyright: ignore
    return model
