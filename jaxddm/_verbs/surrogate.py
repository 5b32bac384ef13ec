"""`surrogate`: error rates and decision times that JAX can differentiate."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._common import limits
from .._common.inputs import count, is_traced, key_words, namespace, number
from .._common.types import Key, PerNode, Threshold, Values
from .._engine.devices import Machine
from .._engine.staging import staged
from .._engine.survival import Shares, Smooth, expected
from .._equation.flow import Flow
from .._equation.sde import SDE, Conserved
from .._models.base import Model, check_model
from .._models.thresholds import Thresholds, check_thresholds
from .._plan.checks import check_accuracy, check_correct, check_work
from .._plan.process import Assembly
from .._plan.request import posterior_mask
from .._plan.step import Step
from .._plan.traced import most_steps, sparse_steps, steps_needed
from .._schemes.units import single


class Surrogate(eqx.Module):
    """What `surrogate` returns: a pytree, with one value for each node. Means are over decided probability."""

    error_rate: Float[Array, "nodes"]
    decision_time: Float[Array, "nodes"]
    undecided: Float[Array, "nodes"]
    """The probability still undecided at `max_time`. Check that it is small."""
    _known_dt: float | None = eqx.field(static=True)
    _traced_dt: Float[Array, ""] | None

    @property
    def dt(self) -> float | Array:
        """A float, unless it followed from traced values."""
        return self._traced_dt if self._traced_dt is not None else self._known_dt or 0.0


def surrogate(
    model: Model,
    threshold: Threshold,
    trials: int = 10_000,
    key: Key = 0,
    *,
    max_time: float,
    lower: Threshold | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    correct: PerNode | None = None,
) -> Surrogate:
    """Each node's error rate and decision time, as smooth functions of the thresholds and the model.

    It is pure JAX, for use under jit, vmap, grad and jacfwd. Each step takes its share of a decision,
    survival × crossing chance, so the mean is the true value and there is no temperature. The thresholds,
    the key and every parameter of the model may be traced; the other arguments are `simulate`'s.
    Second derivatives are refused.

    Left out, `dt` follows the values, traced or not, as in `simulate`. Under jit or vmap it is then chosen
    on the host at each call, and a call that needs more steps than were compiled fails, asking for `dt=`.

    Examples:
        >>> import jax
        >>> time = lambda level: jd.surrogate(model, level, 1_024, max_time=300.0).decision_time[0]
        >>> print(jax.grad(time)(3.0) > 0)
        True
    """
    sde, trials = check_model(model)._sde(), count(trials, "trials", most=limits.TRIALS)
    flow = Flow(sde)
    scheme = model._scheme(sde, flow, False)
    if not scheme.is_smooth:
        raise ValueError(
            f"{type(model).__name__}'s evidence jumps, so its decisions have no smooth surrogate. Use jaxddm.tradeoff."
        )
    accuracy = check_accuracy(tolerance, dt, max_time=number(max_time, "max_time"))
    thresholds = check_thresholds(model, sde, [threshold], lower)
    choice, conserved = check_correct(model, sde, correct), model._conserved()
    posterior = posterior_mask(model, conserved, thresholds, None if correct is None else choice)

    if accuracy.dt is None:
        needed = steps_needed(model, sde, thresholds, choice, posterior, conserved, accuracy)
    else:
        needed = math.ceil(max_time / accuracy.dt * (1 - 1e-9))
    steps = sparse_steps(model, accuracy) if scheme.sparse and is_traced(needed) else needed
    compiled = most_steps(model, max_time) if is_traced(steps) else steps
    if compiled > limits.HORIZON:
        raise ValueError(f"max_time/dt is {steps:,} steps, past the limit of {limits.HORIZON:,}. Shorten max_time.")
    check_work(trials, compiled * sde.drift.size)
    step = Step(max_time / steps, accuracy.tolerance, scheme, steps, 0, False)
    if not is_traced(sde, steps):
        scheme.check(flow, step.dt)

    states = np.zeros(flow.size, np.float32)
    assembly = Assembly(model, sde._replace(field=_opened(sde.field, states, np.float32(0))), flow, step)
    thresholds = thresholds._replace(moving=_opened(thresholds.moving, np.float32(0)))
    one_level = lower is None and not (sde.is_race and _per_alternative(threshold, model, sde))
    smooth, parameters = _assemble(assembly, thresholds, one_level, key, conserved, choice, posterior)
    layout = Machine.current().layout(smooth.process.shape)
    found = expected(parameters, smooth, trials, compiled + len(sde.jumps), layout)
    if is_traced(needed):
        cut_short = (steps > compiled) & (found[2].max() > accuracy.tolerance / 100)
        found = eqx.error_if(
            found,
            cut_short | (needed > steps),
            f"These traced values need more than the {compiled:,} steps that were compiled, to keep the tolerance. "
            "Pass dt= (jaxddm.simulate(model, threshold, route='joint').dt is a guide), or a shorter max_time.",
        )
    error_rate, time, undecided = found
    known_dt, traced_dt = (None, staged(step.dt)) if is_traced(steps) else (float(step.dt), None)
    return Surrogate(error_rate, time * step.dt + single(model.non_decision), undecided, known_dt, traced_dt)


def _opened(function: Values, *examples: np.ndarray | np.float32) -> Values:
    """A user's function as a pytree of the traced values that it refers to, so that derivatives reach them."""
    if function is None or not is_traced(jax.make_jaxpr(lambda *values: function(*values))(*examples).consts):
        return function
    converted, hidden = jax.closure_convert(lambda *values: function(*values), *examples)
    return jax.tree_util.Partial(lambda hidden, *values: converted(*values, *hidden), hidden)


def _per_alternative(threshold: Threshold, model: Model, sde: SDE) -> bool:
    leaves = list(threshold.values()) if isinstance(threshold, dict) else threshold
    return not callable(threshold) and jnp.asarray(leaves).shape not in ((), (len(model.nodes),))


def _assemble(
    assembly: Assembly,
    thresholds: Thresholds,
    one_level: bool,
    key: Key,
    conserved: Conserved | None,
    choice: Values,
    posterior: Values,
) -> tuple[Smooth, Values]:
    """The engine's form, and the thresholds as its parameters: a row for each side, or one row for all."""
    sde, nodes = assembly.sde, assembly.nodes
    # The process takes its levels from the parameters, so that no other array depends on them.
    blank = thresholds._replace(initial=np.zeros(thresholds.initial.shape))
    process = assembly.process(blank, key_words(key))
    shares = Shares(assembly.readout(conserved, choice, posterior), assembly.pool(conserved), process.horizon)
    sides, unit = len(thresholds.initial), assembly.units.unit[:nodes]
    basis = np.eye(sides) if not one_level else np.ones((sides, 1)) if sde.is_race else np.array([[1.0], [-1.0]])
    basis = basis if thresholds.moving is None else basis[:, :0]
    origin = namespace(sde.start, unit).broadcast_to(
        0.0 if sde.is_race else -sde.start[:nodes, 0] / unit, (sides, nodes)
    )
    smooth = Smooth(process, shares, *single((origin, basis[..., None] / unit)))
    parameters = thresholds.initial[: basis.shape[1], 0] if basis.size else np.zeros((0, nodes))
    return smooth, single(parameters)
