"""`surrogate`: error rates and decision times that JAX can differentiate."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import limits
from .._base.arrays import staged
from .._base.inputs import count, doubt, is_traced, number
from .._base.types import Key, PerNode, Threshold
from .._methods.joint.smooth import smoothed
from .._models.base import Model
from .._request.checks import check_accuracy
from .._request.request import Purpose, Request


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
    accuracy = check_accuracy(tolerance, dt, max_time=number(max_time, "max_time"))
    trials = count(trials, "trials", most=limits.TRIALS)
    request = Request.of(model, [threshold], lower, accuracy, Purpose(differentiated=True), correct=correct)
    for text in request.doubts:
        doubt(text)
    if not request.scheme.is_smooth:
        raise ValueError(
            f"{type(model).__name__}'s evidence jumps, so its decisions have no smooth surrogate. Use jaxddm.tradeoff."
        )
    one_level = lower is None and (request.sde.choices.is_signed or not _per_alternative(threshold, model))
    *estimates, step = smoothed(request, trials, key, one_level)
    known_dt, traced_dt = (None, staged(step)) if is_traced(step) else (float(step), None)
    return Surrogate(*map(staged, estimates), _known_dt=known_dt, _traced_dt=traced_dt)


def _per_alternative(threshold: Threshold, model: Model) -> bool:
    leaves = list(threshold.values()) if isinstance(threshold, dict) else threshold
    return not callable(threshold) and jnp.asarray(leaves).shape not in ((), (len(model.nodes),))
