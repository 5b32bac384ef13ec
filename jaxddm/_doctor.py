"""Checks the engine, on whatever device JAX is using, against truths that share no code with it."""

import platform
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

from . import graphs, reference, theory
from ._engine.devices import Machine
from ._engine.noise import threefry
from ._engine.operators import Dense
from ._models.coupled import CoupledDDM, CoupledOU
from ._models.race import CoupledRace
from ._results.files import versions
from ._simulate import sample, simulate

# At most this, in the reference's figures at the steps used here.
_REFERENCE_BIAS = 0.003


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


def environment() -> dict[str, Any]:
    machine = Machine.current()
    device = f"{len(machine.devices)} × {machine.devices[0].device_kind} ({machine.devices[0].platform})"
    facts = {"device": device, "host threads": machine.threads, "system": platform.platform()}
    return facts | {"python": platform.python_version()} | versions()


def _compare(name: str, result: Any, truth: dict[str, Any], bias: float = 0.0) -> Check:
    """Within 4 combined standard errors plus the step bias, at every node."""
    shares, gaps = [], []
    for field in ("error_rate", "decision_time"):
        gap = np.abs(getattr(result, field) - truth[field])
        se = np.hypot(getattr(result, f"{field}_se"), truth.get(f"{field}_se", 0))
        shares.append(np.max(gap / (4 * se + (result.tolerance + bias) * truth[field])))
        gaps.append(np.max(gap / truth[field]))
    worst = np.max(shares)
    return Check(
        name,
        bool(worst <= 1),
        f"errors within {gaps[0]:.2%}, times within {gaps[1]:.2%}: {worst:.2f} of what is allowed",
    )


def checks() -> Iterator[Check]:
    # Random123's known answer for 13 rounds, with the digits of π as counter and key.
    words = jnp.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], jnp.uint32)
    found = [int(word) for word in jax.jit(threefry)(words[2:], words[0], words[1])]
    yield Check(
        "Random numbers",
        found == [0xBA3E4725, 0xF27D669E],
        "Threefry-2x32-13 gives " + " ".join(f"{w:08x}" for w in found),
    )

    left, right = np.random.default_rng(0).normal(size=(2, 128, 128)).astype(np.float32)
    error = np.abs(np.asarray(Dense(jnp.asarray(left))(jnp.asarray(right))) - left.astype(float) @ right).max()
    yield Check("Matrix products", bool(error < 5e-4), f"off by {error:.0e}, where reduced precision gives 1e-2")

    one, nine = nx.empty_graph(1), graphs.nine_node()
    truth = {"error_rate": theory.ddm_error_rate(1, 1), "decision_time": theory.ddm_decision_time(1, 1)}
    yield _compare(
        "One DDM, against the closed forms", simulate(CoupledDDM(one, 1), 1, 1_000_000, progress=False), truth
    )

    times = np.sort(sample(CoupledDDM(one, 1), 1, 200_000, progress=False).time[:, 0])
    gap = np.abs(theory.ddm_distribution(times, 1, 1) - (np.arange(len(times)) + 0.5) / len(times)).max()
    allowed = 2.2 / np.sqrt(len(times)) + 0.003
    yield Check(
        "Its times, against the Wiener series",
        bool(gap < allowed),
        f"distributions within {gap:.4f}, of {allowed:.4f} allowed",
    )

    truth = {
        "error_rate": theory.ou_error_rate(0.5, 1, 1),
        "decision_time": theory.ou_decision_time(0.5, 1, 1),
    }
    yield _compare(
        "One O-U model, against quadrature",
        simulate(CoupledOU(one, 0.5, 1), 1, 1_000_000, progress=False),
        truth,
    )

    listeners, noise = nx.DiGraph([(0, 1), (1, 2), (2, 0), (3, 2)]), [1.0, 0.6, 1.0, 1.4]
    few = {"trials": 20_000, "dt": 0.01}
    cases = {
        "Coupled DDM": (CoupledDDM(nine, 0.2), lambda: reference.simulate(nine, 0.2, 1.0, **few)),
        "Directed DDM": (
            CoupledDDM(listeners, 0.3, noise),
            lambda: reference.simulate(listeners, 0.3, 1.0, noise=noise, **few),
        ),
        "Coupled O-U": (
            CoupledOU(nine, 0.3, 0.2),
            lambda: reference.simulate(nine, 0.3, 1.0, leak=0.2, **few),
        ),
        "Coupled race": (
            CoupledRace(listeners, [0.8, 0, 0]),
            lambda: reference.simulate_race(listeners, [0.8, 0, 0], 1.0, trials=20_000, dt=0.004),
        ),
    }
    for name, (model, run) in cases.items():
        yield _compare(
            f"{name}, against NumPy",
            simulate(model, 1.0, 200_000, progress=False),
            run()._asdict(),
            _REFERENCE_BIAS,
        )
