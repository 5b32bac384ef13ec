"""A plain NumPy simulator in float64, to check the engine against. It is slow, and shares no code with it.

It takes Heun steps and tests for crossings with the Brownian bridge. For two choices its bias falls as
dt², and is under 0.1% once dt is below both 0.02/(largest weighted degree + leak) and a thirtieth of
(distance to a threshold/noise)². In a race of three or more it is about 0.07·(dt·noise²/threshold²)^¾.
"""

from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Estimate", "simulate", "simulate_race", "simulate_social"]


class Estimate(NamedTuple):
    """One value per node. `time` and `choice` are [trials, nodes]."""

    error_rate: np.ndarray
    error_rate_se: np.ndarray
    decision_time: np.ndarray
    decision_time_se: np.ndarray
    time: np.ndarray
    choice: np.ndarray


def simulate(
    graph: nx.Graph | ArrayLike,
    drift: ArrayLike,
    threshold: ArrayLike,
    *,
    noise: ArrayLike = 1.0,
    start: ArrayLike = 0.0,
    lower: ArrayLike | None = None,
    leak: ArrayLike = 0.0,
    correct: ArrayLike | None = None,
    trials: int = 10_000,
    dt: float = 0.005,
    seed: int = 0,
    max_steps: int = 1_000_000,
) -> Estimate:
    """The coupled DDM or O-U model, on a networkx graph or a dense adjacency matrix.

    Floats are scalars, or arrays in node order. `correct` defaults to the sign of the mean drift.

    Examples:
        >>> jd.reference.simulate(graph, 0.1, 1.0, trials=100, dt=0.01).time.shape
        (100, 9)
    """
    upper = np.asarray(threshold, float)
    lower = -upper if lower is None else np.asarray(lower, float)
    walk = _Walk(graph, np.asarray(drift, float)[None, None], noise, start, leak)
    time, side = walk.run(lambda x: np.stack([upper - x[0], x[0] - lower]), 1, trials, dt, seed, max_steps)
    if correct is None:
        correct = 1 if np.mean(np.asarray(drift)) >= 0 else -1
    return _estimate(time, np.where(side == 0, 1, -1), correct)


def simulate_race(
    graph: nx.Graph | ArrayLike,
    drifts: ArrayLike,
    threshold: ArrayLike,
    *,
    noise: ArrayLike = 1.0,
    trials: int = 10_000,
    dt: float = 0.002,
    seed: int = 0,
    max_steps: int = 1_000_000,
) -> Estimate:
    """The coupled race from 0, with one drift per alternative and a threshold per node or for all.

    Examples:
        >>> jd.reference.simulate_race(graph, [0.5, 0, 0], 1.0, trials=100, dt=0.01).choice.shape
        (100, 9)
    """
    drifts = np.asarray(drifts, float)

    def still_needed(x: np.ndarray) -> np.ndarray:
        return np.stack([np.asarray(threshold) - x[a] + np.delete(x, a, 0).max(0) for a in range(len(x))])

    time, side = _Walk(graph, drifts[:, None, None], noise, 0.0, 0.0).run(still_needed, 2, trials, dt, seed, max_steps)
    return _estimate(time, side + 1, drifts.argmax() + 1)


def simulate_social(
    graph: nx.Graph | ArrayLike,
    drift: ArrayLike,
    threshold: ArrayLike | Callable[[float], ArrayLike],
    *,
    kick: ArrayLike | Callable[[float], ArrayLike] = 0.0,
    social_drift: ArrayLike = 0.0,
    exponent: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    start: ArrayLike = 0.0,
    trials: int = 10_000,
    dt: float = 0.001,
    seed: int = 0,
    max_steps: int = 1_000_000,
) -> Estimate:
    """Nodes that see each other's choices. `drift` and `start` may have a row for each trial.

    Nodes that cross within one step do not see each other in time, so the bias is about dt over the
    usual gap between neighbours' decisions. An error is a choice against the node's mean drift.

    Examples:
        >>> jd.reference.simulate_social(graph, 0.4, 1.2, kick=0.6, trials=100, dt=0.01).time.shape
        (100, 9)
    """
    weights = nx.to_numpy_array(graph) if isinstance(graph, nx.Graph) else np.asarray(graph, float)
    rng = np.random.default_rng(seed)
    shape = (trials, len(weights))
    scale = np.asarray(noise) * np.sqrt(dt)
    time = np.full(shape, np.nan)
    choice = np.zeros(shape, int)
    running = np.arange(trials)
    x = np.zeros(shape) + np.asarray(start)
    drift = np.zeros(shape) + np.asarray(drift)

    def at(value: ArrayLike | Callable[[float], ArrayLike], step: float) -> np.ndarray:
        return np.asarray(value(step * dt) if callable(value) else value)

    for step in range(max_steps):
        chosen = choice[running]
        level = at(threshold, step + 1)
        heard = np.round(chosen @ weights.T, 12)
        push = drift[running] + np.asarray(social_drift) * np.sign(heard) * np.abs(heard) ** np.asarray(exponent)
        y = x + push * dt + scale * rng.standard_normal(x.shape)
        side = np.sign(x + y)
        gap = 2 * (at(threshold, step) - side * x) * (level - side * y) / scale**2
        wave = side * (chosen == 0) * (gap < rng.standard_exponential(x.shape))
        x = y
        while wave.any():
            chosen = chosen + wave
            x = x + wave @ weights.T * at(kick, step + 0.5)
            wave = np.sign(x) * (chosen == 0) * (np.abs(x) >= level)
        time[running] = np.where(chosen != choice[running], (step + 0.5) * dt, time[running])
        choice[running] = chosen
        going = (chosen == 0).any(1)
        x = x[going]
        running = running[going]
        if not len(running):
            return _estimate(time, choice, np.where(drift.mean(0) >= 0, 1, -1))
    raise ValueError(f"Some trials had not ended at max_steps={max_steps:,}. Raise it, or lower the threshold.")


class _Walk:
    """Evidence is [alternatives, trials, nodes]."""

    def __init__(
        self, graph: nx.Graph | ArrayLike, drift: np.ndarray, noise: ArrayLike, start: ArrayLike, leak: ArrayLike
    ) -> None:
        adjacency = nx.to_numpy_array(graph) if isinstance(graph, nx.Graph) else np.asarray(graph, float)
        self.pull = (adjacency - np.diag(adjacency.sum(1) + np.asarray(leak))).T
        self.drift = drift
        self.noise = np.asarray(noise, float)
        self.start = np.asarray(start)

    def run(
        self,
        distances: Callable[[np.ndarray], np.ndarray],
        terms: int,
        trials: int,
        dt: float,
        seed: int,
        max_steps: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`distances` gives the way left to each threshold, each a sum of `terms` noisy states."""
        rng = np.random.default_rng(seed)
        nodes = len(self.pull)
        time = np.full((trials, nodes), np.nan)
        side = np.zeros((trials, nodes), int)
        x = np.zeros((len(self.drift), trials, nodes)) + self.start
        running = np.arange(trials)
        before = distances(x)
        if not (dt > 0 and (self.noise > 0).all() and (before > 0).all()):
            raise ValueError("dt and noise must be positive, and the start inside the thresholds. Check all three.")
        for step in range(max_steps):
            change = (self.drift + x @ self.pull) * dt + self.noise * np.sqrt(dt) * rng.standard_normal(x.shape)
            x = x + change + change @ self.pull * (dt / 2)
            after = distances(x)
            exponent = 2 * np.maximum(before, 0) * np.maximum(after, 0) / (terms * self.noise**2 * dt)
            waiting = np.isnan(time[running])
            trial, node = np.nonzero(waiting & (exponent.min(0) < rng.standard_exponential(waiting.shape)))
            time[running[trial], node] = (step + 0.5) * dt
            side[running[trial], node] = exponent[:, trial, node].argmin(0)
            waiting[trial, node] = False
            keep = waiting.any(1)
            x = x[:, keep]
            before = after[:, keep]
            running = running[keep]
            if not len(running):
                return time, side
        raise ValueError(f"Some trials had not ended at max_steps={max_steps:,}. Raise it, or lower the threshold.")


def _estimate(time: np.ndarray, choice: np.ndarray, correct: ArrayLike) -> Estimate:
    wrong = choice != correct
    root = np.sqrt(len(time))
    return Estimate(wrong.mean(0), wrong.std(0, ddof=1) / root, time.mean(0), time.std(0, ddof=1) / root, time, choice)
