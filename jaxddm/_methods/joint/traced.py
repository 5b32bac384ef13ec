"""Chooses the surrogate's step when the values that it depends on may be traced."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, PyTree

from ..._base import limits
from ..._base.inputs import is_traced, require
from ..._gaussian.flow import Flow
from ..._models.base import Model
from ..._models.thresholds import check_room, nearest_threshold
from ..._request.request import Request
from ..._step.survey import Survey, take_readings
from .step import JointStep

# The compiled loop has room for the usual few hundred steps many times over; and for so many steps in each relaxation
# time of the heaviest node.
_FEWEST_COMPILED = 16_384
_STEPS_A_RELAXATION = 4
# A sparse step must be known before the thresholds are. It is chosen for one that noise reaches in this share of
# `max_time`, or in four relaxation times if that is sooner; and for one three times as far.
_SOONEST = 1 / 400


def steps_needed(request: Request) -> int | Array:
    """To reach `max_time`: an int, or if some value is not yet known, a tracer that the host fills in at each call."""
    limit = request.accuracy.max_time
    assert limit is not None
    # The user's functions are read beforehand, because a callback that calls JAX can deadlock.
    readings = take_readings(request.model, request.sde, request.thresholds, limit)
    parts = (request.model, request.sde, request.thresholds, request.correct, readings)
    hidden, rest = eqx.partition(jax.tree.map(_value_if_known, parts), is_traced)
    # It must hold no tracer, since the callback outlives them.
    others = (request.correct_is_given, request.groups, request.asked, request.accuracy, request.purpose)
    # With traced values fewer sums are known to be conserved, and the kernel will go by that.
    posterior = None if is_traced(request.posterior) else request.posterior

    def count(hidden: PyTree) -> np.ndarray:
        model, sde, thresholds, correct, readings = eqx.combine(jax.tree.map(_on_host, hidden), rest)
        for name, values in (("The drift", sde.drifts), ("A rate", sde.matrix.values), ("The start", sde.start)):
            require(values, name, "finite")
        require(sde.noise, "noise", "positive")
        require(thresholds.initial, "threshold", "finite")
        check_room(model, sde, thresholds.initial)
        known = Request(model, sde, Flow(sde), thresholds, correct, *others)
        survey = Survey(model, sde, known.flow, thresholds, correct, limit, readings)
        return np.asarray(round(limit / JointStep(known, survey, posterior).step.dt), np.float32)

    if not is_traced(hidden):
        return int(count(hidden))
    result = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(count, result, lax.stop_gradient(hidden), vmap_method="sequential")


def _on_host(value: jax.Array | np.ndarray) -> np.ndarray:
    value = np.asarray(value)
    return value.astype(float) if value.dtype.kind == "f" else value


def _value_if_known(value: object) -> object:
    """Outside jit and vmap, a tracer still holds its value."""
    known = value.to_concrete_value() if isinstance(value, Tracer) else value
    return _on_host(known) if isinstance(known, jax.Array | np.ndarray) and not is_traced(known) else value


def most_steps(model: Model, max_time: float) -> int:
    """The length of the compiled loop."""
    network = getattr(model, "network", None)
    degree = 0.0 if network is None or is_traced(network) else network.laplacian().sparse().diagonal().max()
    return min(max(_FEWEST_COMPILED, math.ceil(_STEPS_A_RELAXATION * degree * max_time)), limits.HORIZON)


def sparse_steps(request: Request) -> int:
    """A sparse step is a polynomial, whose degree must be known. This one serves all but very low thresholds."""
    limit = request.accuracy.max_time or 0.0
    reach = min(math.sqrt(_SOONEST * limit), 2 / math.sqrt(request.flow.rate.max() + 1e-300)) * request.sde.noise.max()
    offset = nearest_threshold(request.model, request.sde)
    stand_in = Request.of(request.model, [offset + reach, offset + 3 * reach], None, request.accuracy, request.purpose)
    return round(limit / JointStep(stand_in).step.dt)
