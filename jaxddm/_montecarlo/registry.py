"""The methods, and the choice among them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.inputs import one_of
from .._base.types import Key, RouteName
from .._stepping.request import Request
from .joint import JointMethod
from .network import NetworkMethod
from .per_node.method import PerNodeMethod
from .plan import CannotServeError, Method, Plan
from .social.method import SocialMethod

# Of two that cost the same, the earlier is taken.
METHODS: tuple[Method, ...] = (
    JointMethod(),
    PerNodeMethod(),
    SocialMethod(),
)


def check_route(route: RouteName | None, also: Sequence[Any] = ()) -> RouteName | None:
    """`also` are others that the caller takes."""
    routes: list[RouteName] = [*dict.fromkeys(method.route for method in METHODS), *also]
    return None if route is None else one_of(route, "route", routes)


def methods_for(request: Request, route: RouteName | None = None) -> list[Method]:
    """Those that can serve it, the cheapest first."""
    named = [method for method in METHODS if route in (None, method.route)]
    able = [method for method in named if method.obstacle(request) is None]
    if not able:
        raise ValueError(
            f'route="{route}" cannot serve {named[0].obstacle(request)}. Leave out route=, or pass route="joint".'
        )
    if len(able) == 1:
        return able
    costs = np.stack([method.cost(request) for method in able], -1)
    return [able[place] for place in request.bundle.agreed(np.argsort(costs, kind="stable"))]


def plan_for(request: Request, key: Key, route: RouteName | None = None, size: int | None = None) -> Plan:
    *cheaper, last = methods_for(request, route)
    for method in cheaper:
        with suppress(CannotServeError):
            return method.plan(request, key, size)
    return last.plan(request, key, size)


def network_method(request: Request) -> NetworkMethod:
    """The one that can give single trials of this model."""
    return next(method for method in methods_for(request) if isinstance(method, NetworkMethod))
