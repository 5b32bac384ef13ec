"""`optimize_weights`: the best way to share a fixed total weight over a graph's edges."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
from jaxtyping import Array

from .._common.inputs import count, key_words, one_of, per_node, spread
from .._common.table import Printable, Table, label_text, number_text, with_error
from .._common.types import Floats, Key, PerNode
from .._engine.noise import fresh_key
from .._methods.registry import network_method
from .._models.base import Model, check_model
from .._models.coupled import OnNetwork
from .._models.social import refuse_social
from .._optimize.criteria import Criterion, Loss, check_criterion, value_and_se
from .._optimize.descent import ROUND
from .._optimize.objective import Case, Objective, Stencil
from .._optimize.thresholds import SearchOptions, search
from .._request.checks import USUAL_ACCURACY
from .._request.request import Purpose, Request
from .._run.assess import warned
from .._run.effort import check_effort
from .._run.pipeline import statistics
from .._run.progress import progress_bar
from .._run.runner import Runner
from .surrogate import surrogate

# The surrogate's step is so many times shorter than the first weights need, and its trials so many times a usual one.
_SHORTER = 1.5
_LONGEST = 10
_REACH = 0.2
_THRESHOLD_UNIT = 1 / 8
# Nodes within this share of the worst share its gradient, or the steps would zigzag among them.
_NEAR_WORST = 0.01
# Adam's rate, and the share of it that is left at the end. The default steps can then move a weight by e⁵.
_FIRST_RATE = 0.15
_LAST_SHARE = 0.1
# Of the thresholds. A loss is flat at its minimum, but the time at a target is not.
_PRECISION = 0.005
_PRECISION_OF_A_ROOT = 0.001


@dataclass(frozen=True, eq=False, repr=False)
class WeightOptimum(Printable):
    """What `optimize_weights` returns.

    Attributes:
        weights: one for each of `edges`, with the same total as `initial_weights`.
        model: the model with those weights; `graph` is its networkx graph.
        value: the mean or the worst node's criterion (under `Wald`, decision time), on fresh trials.
        improved: whether it beats `initial_value` by more than two standard errors.
        history: the surrogate's loss at each step.
    """

    edges: list[tuple[Hashable, Hashable]]
    weights: np.ndarray
    initial_weights: np.ndarray
    model: Model
    graph: nx.Graph
    threshold: np.ndarray
    value: float
    value_se: float
    initial_value: float
    initial_value_se: float
    improved: bool
    history: np.ndarray
    warnings: tuple[str, ...]

    def _tables(self) -> list[Table]:
        columns = {
            "edge": [f"{label_text(u)} - {label_text(v)}" for u, v in self.edges],
            "weight": list(map(number_text, self.weights)),
            "before": list(map(number_text, self.initial_weights)),
        }
        title = (
            f"From {with_error(self.initial_value, self.initial_value_se)} to {with_error(self.value, self.value_se)}."
        )
        return [Table(columns, title, tuple(f"Warning: {text}" for text in self.warnings))]


def optimize_weights(
    model: Model,
    criterion: Loss,
    threshold: PerNode | None = None,
    key: Key = 0,
    *,
    objective: Literal["mean", "worst"] = "mean",
    steps: int = 60,
    trials: int = 1_024,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> WeightOptimum:
    """Share the model's total edge weight over its edges, to improve a criterion. The optimum is local.

    Args:
        criterion: as in `optimize`. `Wald` asks for the least time at the target error rate.
        threshold: held fixed. By default the thresholds are optimized along with the weights.
        objective: "mean" over nodes, or the "worst" node.
        steps: of the optimizer, each on `trials` fresh trials.
        optimizer: an optax optimizer for the logarithms of the weights; Adam by default.

    Examples:
        >>> import networkx as nx
        >>> lopsided = nx.Graph([(0, 1, {"weight": 1.9}), (1, 2, {"weight": 0.1})])
        >>> best = jd.optimize_weights(jd.CoupledDDM(lopsided, 0.4), jd.BayesRisk(30.0), 1.5, steps=20)
        >>> print(best.improved)
        True
    """
    if check_model(model)._influence() is not None:
        refuse_social("optimize_weights")
    if not isinstance(model, OnNetwork) or len(model.network.weights) < 2:
        raise ValueError("There is no weight to share out. Pass a coupled model on a graph with two or more edges.")
    criterion = check_criterion(criterion, model.nodes)
    worst = one_of(objective, "objective", ("mean", "worst")) == "worst"
    steps = count(steps, "steps")
    trials = count(trials, "trials")
    free = threshold is None
    target = criterion._target
    if target is not None and not free:
        raise ValueError("Wald's criterion sets the thresholds itself. Leave out threshold=.")
    fixed = None if free else spread(per_node(threshold, model.nodes, "threshold", bound="positive"), len(model.nodes))
    before = _assess(model, criterion, fixed, key, worst, progress)

    levels = before.threshold
    request = Request.of(model, [levels], purpose=Purpose(differentiated=True))
    usual = network_method(request).step(request)
    # The weights will gather on fewer edges, which needs a shorter step than they do now.
    dt = usual.dt / _SHORTER
    sizes = {
        "trials": trials,
        "dt": dt,
        "max_time": dt * np.ceil(_LONGEST * usual.mean_steps),
        "correct": request.correct,
    }
    total = model.network.weights.sum()
    price = 0.0
    if target is not None:
        # The time that it costs to lower the log of each error rate by 1.
        probe = Objective(
            [Case(1.0, model, request.correct)], criterion, USUAL_ACCURACY, key_words(key), False, 1, None
        )
        with progress_bar(progress) as bar:
            surface = Stencil(probe, np.log(levels - probe.edge), _REACH, Runner(bar)).measure(np.array(ROUND))
        estimate = surface.at(np.zeros((1, 1, len(levels))))
        price = -(estimate.time_slope * estimate.error_rate / estimate.error_slope)[0, 0]

    def with_weights(weights: Floats | Array) -> OnNetwork:
        return eqx.tree_at(lambda m: m.network.weights, model, weights)

    def loss(point: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        # Thresholds are far more sensitive than weights, so they move in smaller units.
        moved = levels * jnp.exp(point[1] * _THRESHOLD_UNIT) if free else levels
        result = surrogate(with_weights(total * jax.nn.softmax(point[0])), moved, key=key, **sizes)
        each = criterion._loss(*cast(tuple[Floats, Floats], (result.error_rate, result.decision_time)))
        excess = jnp.zeros(len(levels))
        if target is not None:
            # To first order, the time at the threshold that would meet the target.
            excess = jnp.log(jnp.maximum(result.error_rate, 1e-37) / target)
            each = each + price * excess
        focus = jax.nn.softmax(jax.lax.stop_gradient(each / (_NEAR_WORST * jnp.abs(each).mean())) * worst)
        return focus @ each, (focus, excess)

    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps, _LAST_SHARE))

    @jax.jit
    def update(point: optax.Params, state: optax.OptState, key: jax.Array) -> tuple[Any, optax.OptState, jax.Array]:
        (value, (focus, excess)), (by_weight, by_level) = jax.value_and_grad(loss, has_aux=True)(point, key)
        by_level = -excess if target is not None else by_level / jnp.maximum(focus, 1e-30)
        updates, state = optimizer.update((by_weight, by_level.astype(jnp.float32)), state, point)
        return optax.apply_updates(point, updates), state, value

    point = (
        jnp.log(jnp.asarray(model.network.weights, jnp.float32)),
        jnp.zeros(len(levels), jnp.float32),
    )
    state = optimizer.init(point)
    history = []
    with progress_bar(progress, " steps", "Fewer steps or trials would shorten it.") as bar:
        bar.expect(steps / 10, steps)
        for step in range(steps):
            point, state, value = update(point, state, jax.random.fold_in(jnp.asarray(key_words(key)), step))
            history.append(float(value))
            bar.advance(0.1)
    shares = np.exp(np.asarray(point[0] - point[0].max(), float))
    if not np.isfinite(shares).all():
        raise ValueError("The optimizer left the weights not finite. Pass one with a smaller rate.")
    best = with_weights(total * shares / shares.sum())
    after = _assess(best, criterion, fixed, key, worst, progress)
    improved = bool(before.loss - after.loss > 2 * np.hypot(before.se, after.se))
    doubts = (
        before.doubts
        + after.doubts
        + (
            []
            if improved
            else ["The new weights are not clearly better. The old may be optimal; or raise steps or trials."]
        )
    )
    graph = (nx.DiGraph if model.network.topology.directed else nx.Graph)()
    graph.add_nodes_from(model.nodes)
    graph.add_weighted_edges_from(
        (*edge, float(w)) for edge, w in zip(best.network.edges, best.network.weights, strict=True)
    )
    return warned(
        WeightOptimum(
            edges=best.network.edges,
            weights=best.network.weights,
            initial_weights=model.network.weights,
            model=best,
            graph=graph,
            threshold=after.threshold,
            value=after.value,
            value_se=after.se,
            initial_value=before.value,
            initial_value_se=before.se,
            improved=improved,
            history=np.array(history),
            warnings=tuple(dict.fromkeys(doubts)),
        )
    )


class _Assessment(NamedTuple):
    threshold: np.ndarray
    loss: float
    value: float
    se: float
    doubts: list[str]


def _assess(
    model: Model, criterion: Criterion, fixed: np.ndarray | None, key: Key, worst: bool, progress: bool
) -> _Assessment:
    has_target = criterion._target is not None
    threshold_se = 0.0
    if fixed is None:
        result = search(
            model,
            criterion,
            key,
            SearchOptions(precision=_PRECISION_OF_A_ROOT if has_target else _PRECISION, progress=progress),
        )
        threshold_se = result.threshold_se
    else:
        result = statistics(
            Request.of(model, [fixed]), fresh_key(key_words(key)), check_effort(None), progress=progress
        )
    loss = np.asarray(criterion._loss(result.error_rate, result.decision_time))
    value, se = value_and_se(
        criterion, result.error_rate, result.decision_time, result.error_rate_se, result.decision_time_se
    )
    if has_target:
        # A time is at most quadratic in the threshold.
        value = loss
        se = result.decision_time_se + 2 * loss * threshold_se / result.threshold
    chosen = [loss.argmax()] if worst else slice(None)
    loss, value, se = (float(each[chosen].mean()) for each in (loss, value, se))
    return _Assessment(result.threshold, loss, value, se, list(result.warnings))
