"""Chooses the surrogate's step when the values that it depends on may be traced."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._common import limits
from .._common.inputs import is_traced, require, spread
from .._common.types import Values
from .._equation.flow import Flow
from .._equation.sde import SDE, Conserved
from .._models.base import Model
from .._models.thresholds import Thresholds, check_room
from .request import Plan
from .step import Accuracy, choose_step
from .survey import Survey, take_readings

_FEWEST_COMPILED = 16_384


def steps_needed(
    model: Model,
    sde: SDE,
    thresholds: Thresholds,
    correct: Values,
    posterior: Values,
    conserved: Conserved | None,
    accuracy: Accuracy,
) -> Values:
    """To reach `max_time`: an int, or if some value is not yet known, a tracer that the host fills in at each call."""
    limit = accuracy.max_time
    assert limit is not None
    # The user's functions are read beforehand, because a callback that calls JAX can deadlock.
    parts = (model, sde, thresholds, correct, posterior, take_readings(model, sde, thresholds, limit))
    hidden, rest = eqx.partition(jax.tree.map(_value_if_known, parts), is_traced)

    def plan(hidden: Values) -> np.ndarray:
        model, sde, thresholds, correct, posterior, readings = eqx.combine(jax.tree.map(_on_host, hidden), rest)
        for name, values in (("The drift", sde.drifts), ("A rate", sde.matrix.values), ("The start", sde.start)):
            require(values, name, "finite")
        require(sde.noise, "noise", "positive")
        require(thresholds.initial, "threshold", "finite")
        check_room(model, sde, thresholds.initial)
        with np.errstate(all="ignore"):
            survey = Survey(model, sde, Flow(sde), thresholds, correct, limit, readings)
        return np.asarray(round(limit / choose_step(survey, posterior, conserved, accuracy).dt), np.float32)

    if not is_traced(hidden):
        return int(plan(hidden))
    result = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(plan, result, lax.stop_gradient(hidden), vmap_method="sequential")


def _on_host(value: Values) -> np.ndarray:
    value = np.asarray(value)
    return value.astype(float) if value.dtype.kind == "f" else value


def _value_if_known(value: Values) -> Values:
    """Outside jit and vmap, a tracer still holds its value."""
    known = value.to_concrete_value() if is_traced(value) else value
    return _on_host(known) if isinstance(known, jax.Array | np.ndarray) and not is_traced(known) else value


def most_steps(model: Model, max_time: float) -> int:
    """The length of the compiled loop: room for the usual few hundred steps many times over, and for heavy weights."""
    network = getattr(model, "network", None)
    degree = 0.0 if network is None or is_traced(network) else network.laplacian().sparse().diagonal().max()
    return min(max(_FEWEST_COMPILED, math.ceil(4 * degree * max_time)), limits.HORIZON)


def sparse_steps(model: Model, accuracy: Accuracy) -> int:
    """A sparse step is a polynomial, whose degree must be known. This one serves all but very low thresholds."""
    sde, size, limit = model._sde(), len(model.nodes), accuracy.max_time or 0.0
    reach = min(math.sqrt(limit / 400), 2 / math.sqrt(Flow(sde).rate.max() + 1e-300))
    offset = np.ptp(sde.start[:size], axis=1) if sde.is_race else np.abs(sde.start[:size, 0])
    offset = offset + (0 if model.variability is None else spread(model.variability.start_range, size))
    levels = [offset + factor * reach * sde.noise.max() for factor in (1, 3)]
    return round(limit / Plan(model, levels, None, accuracy, smooth=True).step.dt)
