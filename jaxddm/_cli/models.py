"""From the command line's options to a model. Any exported model that has a `_command` is offered."""

import inspect
import runpy
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import networkx as nx

import jaxddm as jd

from .._base.inputs import one_of
from .._base.types import PerNode, Threshold
from .._models.base import Model
from .._models.custom import CustomModel
from .._models.parameters import Schedule, Variability
from .._models.reduced import check_reduced_size
from .._optimize.criteria import Criterion
from ..graphs._network import Network
from .inputs import node_values, numbers, one_given

_FORMS = ("reduced", "centralized")
_FLAGS = (
    "drift",
    "noise",
    "start",
    "non_decision",
    "leak",
    "confidence",
    "rate",
    "share",
    "kick",
    "social_drift",
    "exponent",
)
VARIATIONS = ("drift_sd", "start_range", "non_decision_range")


def catalogue(until: str | None = None) -> dict[str, type[Model]]:
    """To look at a public name is to import it, so this stops at the one that is wanted."""
    found = {}
    for each in (getattr(jd, name) for name in jd.__all__ if name[0].isupper()):
        found |= {each._command: each} if vars(each).get("_command") else {}
        if until in found:
            break
    return found


def parameters_of(kind: type[Model]) -> dict[str, inspect.Parameter]:
    """Those after the graph, with the second as "drift" whatever it is called."""
    _, _, drift, *rest = inspect.signature(kind.__init__).parameters.values()
    return {"drift": drift} | {each.name: each for each in rest}


def arguments_of(given: SimpleNamespace, graph: nx.Graph) -> dict[str, Any]:
    options = {name: value for name, value in vars(given).items() if value is not None}
    texts = {name: str(options[name]) for name in _FLAGS if name in options}
    for entry in options.get("set", ()):
        name, equals, text = entry.partition("=")
        if not equals:
            raise ValueError(f"--set is {entry!r}. Give NAME=VALUE, as in --set leak=0.2.")
        texts[name.replace("-", "_")] = text
    arguments: dict[str, Any] = {name: node_values(text, graph, name.replace("_", "-")) for name, text in texts.items()}
    if sizes := {name: options[name] for name in VARIATIONS if options.get(name)}:
        arguments["variability"] = Variability(**sizes, shared_drift=given.shared_drift)
    if "schedule" in options:
        arguments["drift"] = _schedule(options["schedule"], arguments.get("drift"), graph)
    return arguments


def model_of(given: SimpleNamespace, graph: nx.Graph) -> Model:
    name = getattr(given, "model", "ddm")
    arguments = arguments_of(given, graph)
    jumps = getattr(given, "jumps", None)
    if ".py:" in name:
        _check_applies(name, CustomModel, arguments)
        return _custom(name, graph, arguments, numbers(jumps, "jumps") if jumps else [])
    if jumps is not None:
        raise ValueError(f"--jumps does not apply to --model {name}. Leave it out, or use --schedule.")
    return build(name, graph, arguments)


def build(name: str, graph: nx.Graph | Network, arguments: dict[str, Any]) -> Model:
    plain = {key: (kind, "") for key, kind in catalogue(name).items() if not key.startswith(_FORMS)}
    forms = {
        f"{form}-{key}": (kind, form) for form in _FORMS for key, (kind, _) in plain.items() if hasattr(kind, form)
    }
    kind, form = (plain | forms)[one_of(name, "--model", [*plain, *forms])]
    _check_applies(name, kind, arguments)
    if "drift" not in arguments:
        raise ValueError("The drift is missing. Pass it, as in --drift 0.1.")
    for option, parameter in parameters_of(kind).items():
        if option not in arguments and parameter.default is parameter.empty:
            flag = f"--{option}" if option in _FLAGS else f"--set {option}=VALUE"
            raise ValueError(f"--model {name} needs {flag}. Pass it.")
    if form == "reduced":
        check_reduced_size(len(graph.nodes))
    make: Callable[..., Model] = kind
    given: list[Any] = [graph, arguments["drift"]]
    model = make(*given, **{key: value for key, value in arguments.items() if key != "drift"})
    return getattr(model, form)() if form else model


def _check_applies(name: str, kind: type[Model], arguments: dict[str, Any]) -> None:
    for option in arguments.keys() - parameters_of(kind).keys():
        owners = [
            key for key, other in catalogue().items() if option in parameters_of(other) and not key.startswith(_FORMS)
        ]
        fix = f", or pass --model {owners[0]}" if owners else ""
        raise ValueError(f"--{option.replace('_', '-')} does not apply to --model {name}. Leave it out{fix}.")


def _schedule(entries: list[str], first: PerNode | None, graph: nx.Graph) -> Schedule:
    """`first` is the value of --drift, which holds from time 0."""
    pairs = [] if first is None else [(0.0, first)]
    for entry in entries:
        time, equals, value = entry.partition("=")
        if not equals or "," in time or "=" in value and not Path(value.rpartition(":")[0] or value).is_file():
            raise ValueError(
                f"--schedule is {entry!r}. Give one TIME=DRIFT, as in --schedule 0.3=2, and repeat the option."
            )
        pairs.append((numbers(time, "schedule")[0], node_values(value, graph, "drift")))
    return Schedule([time for time, _ in pairs], [value for _, value in pairs])


def _custom(name: str, graph: nx.Graph, arguments: dict[str, Any], jumps: list[float]) -> Model:
    """The named function of a user's file is a drift(x, t)."""
    path, _, function = name.rpartition(":")
    if "drift" in arguments:
        raise ValueError(f"--model {name} gives the whole drift. Leave out --drift and --schedule.")
    found = runpy.run_path(path)
    if function not in found:
        raise ValueError(f"{path!r} defines no {function!r}. Name a function drift(x, t) in it.")
    return CustomModel(found[function], graph, **arguments, jumps=jumps)


def collapsing(text: str | None, level: Any) -> Threshold:
    if text is None:
        return level
    kind, _, rate = text.partition(":")
    shapes = {"linear": jd.LinearCollapse, "exponential": jd.ExponentialCollapse}
    if kind not in shapes or not rate:
        raise ValueError(f"--collapse is {text!r}. Use linear:RATE or exponential:RATE.")
    return shapes[kind](level, numbers(rate, "collapse")[0])


CRITERIA = ("bayes_risk", "reward_rate", "error_rate")


def criterion_of(given: SimpleNamespace, graph: nx.Graph) -> Criterion:
    chosen = one_given(given, *CRITERIA)
    if chosen != "reward_rate":
        kind = jd.BayesRisk if chosen == "bayes_risk" else jd.Wald
        return kind(node_values(getattr(given, chosen), graph, chosen.replace("_", "-")))
    times = numbers(given.reward_rate, "reward-rate")
    if len(times) not in (1, 3):
        raise ValueError(f"--reward-rate has {len(times)} numbers. Give MOTOR,DELAY,PENALTY, or the delay alone.")
    return jd.RewardRate(*times) if len(times) == 3 else jd.RewardRate(delay=times[0])
