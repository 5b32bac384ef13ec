"""Monte Carlo error rates and decision times for collective decisions on networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import graphs, interop, pde, plot, reference, theory
    from ._correction import threshold_correction
    from ._inputs import DoubtfulResultWarning
    from ._interrogate import interrogate
    from ._models.base import Model
    from ._models.confidence import BoundedConfidence
    from ._models.coupled import CoupledDDM, CoupledOU
    from ._models.custom import CustomModel
    from ._models.gossip import Gossip
    from ._models.race import CoupledRace, ReducedRace
    from ._models.reduced import ReducedDDM, ReducedOU
    from ._models.schedule import Schedule
    from ._models.thresholds import ExponentialCollapse, LinearCollapse
    from ._models.variability import Variability
    from ._optimize.criteria import BayesRisk, RewardRate, Wald
    from ._optimize.optimum import Optimum
    from ._optimize.thresholds import optimize
    from ._optimize.weights import optimize_weights
    from ._paths import paths
    from ._results.result import Result
    from ._results.samples import Paths, Samples
    from ._simulate import sample, simulate, tradeoff
    from ._surrogate import surrogate
    from ._sweep.store import load
    from ._sweep.sweep import sweep, tidy
    from .graphs._files.read import read_graph

__all__ = [
    "BayesRisk",
    "BoundedConfidence",
    "CoupledDDM",
    "CoupledOU",
    "CoupledRace",
    "CustomModel",
    "DoubtfulResultWarning",
    "ExponentialCollapse",
    "Gossip",
    "LinearCollapse",
    "Model",
    "Optimum",
    "Paths",
    "ReducedDDM",
    "ReducedOU",
    "ReducedRace",
    "Result",
    "RewardRate",
    "Samples",
    "Schedule",
    "Variability",
    "Wald",
    "graphs",
    "interop",
    "interrogate",
    "load",
    "optimize",
    "optimize_weights",
    "paths",
    "pde",
    "plot",
    "read_graph",
    "reference",
    "sample",
    "simulate",
    "surrogate",
    "sweep",
    "theory",
    "threshold_correction",
    "tidy",
    "tradeoff",
]

# Names are imported on first use, so that `jaxddm --help` does not wait for JAX. The rest are modules.
_HOMES = {
    "BayesRisk": "_optimize.criteria",
    "BoundedConfidence": "_models.confidence",
    "CoupledDDM": "_models.coupled",
    "CoupledOU": "_models.coupled",
    "CoupledRace": "_models.race",
    "CustomModel": "_models.custom",
    "DoubtfulResultWarning": "_inputs",
    "ExponentialCollapse": "_models.thresholds",
    "Gossip": "_models.gossip",
    "LinearCollapse": "_models.thresholds",
    "Model": "_models.base",
    "Optimum": "_optimize.optimum",
    "Paths": "_results.samples",
    "ReducedDDM": "_models.reduced",
    "ReducedOU": "_models.reduced",
    "ReducedRace": "_models.race",
    "Result": "_results.result",
    "RewardRate": "_optimize.criteria",
    "Samples": "_results.samples",
    "Schedule": "_models.schedule",
    "Variability": "_models.variability",
    "Wald": "_optimize.criteria",
    "interrogate": "_interrogate",
    "load": "_sweep.store",
    "optimize": "_optimize.thresholds",
    "optimize_weights": "_optimize.weights",
    "paths": "_paths",
    "read_graph": "graphs._files.read",
    "sample": "_simulate",
    "simulate": "_simulate",
    "surrogate": "_surrogate",
    "sweep": "_sweep.sweep",
    "threshold_correction": "_correction",
    "tidy": "_sweep.sweep",
    "tradeoff": "_simulate",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
