"""`paths`: whole trajectories of a few trials."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.inputs import count
from .._common.types import Key, Threshold
from .._engine.lanes import Job
from .._engine.loop import Trace, Walk
from .._models.base import Model, check_model
from .._plan.checks import check_accuracy
from .._plan.social import plan_type
from .._results.samples import Paths
from .._run.trials import check_kept, draw_samples

_POINTS = 1_000
_BLOCK = 256


def paths(
    model: Model,
    threshold: Threshold,
    trials: int = 5,
    key: Key = 0,
    *,
    lower: Threshold | None = None,
    max_time: float | None = None,
    dt: float | None = None,
) -> Paths:
    """The evidence of every node through a few trials, with their decisions, for plots.

    The arguments are `simulate`'s. By default the step gives about a thousand points in a typical
    trial. With the same key and `dt`, these are the first trials of `sample`. A path may cross a
    threshold and return between two of its points.

    Examples:
        >>> jd.paths(model, 3.0, trials=1).decision_time.shape
        (1, 9)
    """
    # Decisions are marked where the evidence crosses, so the non-decision time is left out.
    model = _without_delay(check_model(model))
    trials, accuracy = count(trials, "trials"), check_accuracy(None, dt, max_time=max_time)
    plan = plan_type(model)(model, [threshold], lower, accuracy, sampled=True)
    if dt is None and plan.step.mean_steps < _POINTS:
        accuracy = accuracy._replace(dt=plan.step.dt * plan.step.mean_steps / _POINTS)
        plan = plan_type(model)(model, [threshold], lower, accuracy, sampled=True)
    check_kept(10 * trials * plan.node_steps, "The paths")
    samples, step = draw_samples(plan, key, trials, checked=False), plan.step
    job = plan.work(key).job
    decision_time = samples.time
    end = (
        step.horizon
        if np.isnan(decision_time).any()
        else min(np.ceil(decision_time.max() / step.dt * 1.02), step.horizon)
    )
    check_kept(trials * end * plan.sde.drift.size, "The paths")

    trial = jnp.arange(trials, dtype=jnp.uint32)
    walk = job.begin(job.crossing_keys(), trial.astype(jnp.int32))
    clocks, states = [np.zeros((1, trials))], [np.asarray(walk.state[0])[None]]
    while clocks[-1][-1].min() < end:
        walk, (clock, state, _) = _block(job, trial, walk)
        clocks.append(np.asarray(clock))
        states.append(np.asarray(state))
    clock = np.concatenate(clocks)
    points, nodes = int((clock.min(1) < end).sum()) + 1, len(model.nodes)
    time = clock[:points].T * step.dt
    evidence = np.moveaxis(np.concatenate(states)[:points, :nodes], -1, 0)
    evidence = evidence * (plan.sde.noise[:nodes, None] * np.sqrt(step.dt)) + plan.sde.start[:nodes]
    levels = np.broadcast_to(plan.thresholds.initial, (*time.shape, *plan.thresholds.initial.shape))
    if plan.thresholds.moving is not None:
        levels = np.asarray(jax.vmap(jax.vmap(plan.thresholds.moving))(jnp.asarray(time, jnp.float32)), float)
    levels = np.moveaxis(levels[:, :, :, 0], 2, -1)
    race = plan.sde.is_race
    return Paths(
        nodes=model.nodes,
        time=time,
        evidence=evidence if race else evidence[..., 0],
        threshold=levels if race else levels[..., 0],
        lower=None if race else levels[..., 1],
        decision_time=decision_time,
        choice=samples.choice,
    )


def _without_delay(model: Model) -> Model:
    model = eqx.tree_at(lambda m: m.non_decision, model, np.zeros(()))
    if model.variability is None:
        return model
    return eqx.tree_at(lambda m: m.variability.non_decision_range, model, np.zeros(()))


@eqx.filter_jit
def _block(job: Job, trial: jax.Array, walk: Walk) -> tuple[Walk, Trace]:
    return job.advance(job.process.path_keys(), trial, walk, _BLOCK)
