"""`optimize_weights`: the best way to share a fixed total weight over a graph's edges."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax

from .._common.inputs import count, key_words, one_of, per_node, spread
from .._common.table import Printable, Table, label_text, number_text, with_error
from .._common.types import Key, PerNode, Values
from .._models.base import Model
from .._models.coupled import OnNetwork
from .._models.social import SocialDDM, refuse_social
from .._plan.checks import check_accuracy
from .._plan.request import Plan
from .._run.assess import warned
from .._run.effort import check_effort
from .._run.progress import progress_bar
from .._run.rounds import statistics
from .._search.criteria import Criterion, Loss, Wald, check_criterion, value_and_se
from .._search.objective import Case, Objective, Stencil, fresh_key
from .._search.thresholds import Options, search
from .surrogate import surrogate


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
    if isinstance(model, SocialDDM):
        refuse_social("optimize_weights")
    if not isinstance(model, OnNetwork) or len(model.network.weights) < 2:
        raise ValueError("There is no weight to share out. Pass a coupled model on a graph with two or more edges.")
    criterion, worst = (
        check_criterion(criterion, model.nodes),
        one_of(objective, "objective", ("mean", "worst")) == "worst",
    )
    steps, trials, free = count(steps, "steps"), count(trials, "trials"), threshold is None
    if isinstance(criterion, Wald) and not free:
        raise ValueError("Wald's criterion sets the thresholds itself. Leave out threshold=.")
    fixed = None if free else spread(per_node(threshold, model.nodes, "threshold", bound="positive"), len(model.nodes))
    before = _assess(model, criterion, fixed, key, worst, progress)

    levels, accuracy = before.threshold, check_accuracy(None, None)
    plan = Plan(model, [levels], None, accuracy, smooth=True)
    # The weights will gather on fewer edges, which needs a shorter step than they do now.
    dt = plan.step.dt / 1.5
    sizes = {
        "trials": trials,
        "dt": dt,
        "max_time": dt * np.ceil(10 * plan.step.mean_steps),
        "correct": plan.correct,
    }
    total, price = model.network.weights.sum(), 0.0
    if isinstance(criterion, Wald):
        probe = Objective([Case(1.0, model, plan.correct)], criterion, accuracy, key_words(key), False, 1, None)
        with progress_bar(progress) as bar:
            surface = Stencil(probe, np.log(levels - probe.edge), 0.2, bar).measure(np.array(8_192))
        estimate = surface.at(np.zeros((1, 1, len(levels))))
        price = -(estimate.time_slope * estimate.error_rate / estimate.error_slope)[0, 0]

    def with_weights(weights: Values) -> OnNetwork:
        return eqx.tree_at(lambda m: m.network.weights, model, weights)

    def loss(point: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        # Thresholds are far more sensitive than weights, so they move in smaller units.
        moved = levels * jnp.exp(point[1] / 8) if free else levels
        result = surrogate(with_weights(total * jax.nn.softmax(point[0])), moved, key=key, **sizes)
        each, excess = criterion._loss(result.error_rate, result.decision_time), jnp.zeros(len(levels))
        if isinstance(criterion, Wald):
            # To first order, the time at the threshold that would meet the target.
            excess = jnp.log(jnp.maximum(result.error_rate, 1e-37) / np.asarray(criterion.error_rate))
            each = each + price * excess
        focus = jax.nn.softmax(jax.lax.stop_gradient(each / (0.01 * jnp.abs(each).mean())) * worst)
        return focus @ each, (focus, excess)

    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.1))

    @jax.jit
    def update(point: optax.Params, state: optax.OptState, key: jax.Array) -> tuple[Values, optax.OptState, jax.Array]:
        (value, (focus, excess)), (by_weight, by_level) = jax.value_and_grad(loss, has_aux=True)(point, key)
        by_level = -excess if isinstance(criterion, Wald) else by_level / jnp.maximum(focus, 1e-30)
        updates, state = optimizer.update((by_weight, by_level.astype(jnp.float32)), state, point)
        return optax.apply_updates(point, updates), state, value

    point = (
        jnp.log(jnp.asarray(model.network.weights, jnp.float32)),
        jnp.zeros(len(levels), jnp.float32),
    )
    state, history = optimizer.init(point), []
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
    is_wald, threshold_se = isinstance(criterion, Wald), 0.0
    if fixed is None:
        result = search(model, criterion, key, Options(precision=0.001 if is_wald else 0.005, progress=progress))
        threshold_se = result.threshold_se
    else:
        plan = Plan(model, [fixed], None, check_accuracy(None, None))
        result = statistics(plan, fresh_key(key_words(key)), check_effort(None), progress=progress)
    loss = np.asarray(criterion._loss(result.error_rate, result.decision_time))
    value, se = value_and_se(
        criterion, result.error_rate, result.decision_time, result.error_rate_se, result.decision_time_se
    )
    if is_wald:
        value, se = loss, result.decision_time_se + 2 * loss * threshold_se / result.threshold
    chosen = [loss.argmax()] if worst else slice(None)
    loss, value, se = (float(each[chosen].mean()) for each in (loss, value, se))
    return _Assessment(result.threshold, loss, value, se, list(result.warnings))
