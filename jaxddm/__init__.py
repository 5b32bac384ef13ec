"""Monte Carlo error rates and decision times for collective decisions on networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Names are imported on first use, so that `jaxddm --help` does not wait for JAX.
_HOMES = {
    "BoundedConfidence": "_models.confidence",
    "CoupledDDM": "_models.coupled",
    "CoupledOU": "_models.coupled",
    "CoupledRace": "_models.race",
    "CustomModel": "_models.custom",
    "DoubtfulResultWarning": "_inputs",
    "ExponentialCollapse": "_models.thresholds",
    "Gossip": "_models.gossip",
    "LinearCollapse": "_models.thresholds",
    "ReducedDDM": "_models.reduced",
    "ReducedOU": "_models.reduced",
    "ReducedRace": "_models.race",
    "Result": "_results.result",
    "Samples": "_results.samples",
    "Variability": "_models.variability",
    "interrogate": "_interrogate",
    "paths": "_paths",
    "read_graph": "graphs._files.read",
    "threshold_correction": "_correction",
    "surrogate": "_surrogate",
    "optimize": "_optimize.thresholds",
    "optimize_weights": "_optimize.weights",
    "BayesRisk": "_optimize.criteria",
    "RewardRate": "_optimize.criteria",
    "Wald": "_optimize.criteria",
    "sweep": "_sweep.sweep",
    "tidy": "_sweep.sweep",
    "load": "_sweep.store",
    "sample": "_simulate",
    "simulate": "_simulate",
    "tradeoff": "_simulate",
}
_MODULES = ("graphs", "interop", "pde", "plot", "reference", "theory")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])
