"""The scheme of a model that brings none of its own."""

from .._common import limits
from .._common.bundle import LONE, Bundle
from .._equation.sde import SDE
from .._gaussian.flow import Flow
from .approximate import Euler, Heun
from .base import Scheme
from .exact import Conditioned, Spectral


def prefers_sparse(sde: SDE, bundle: Bundle = LONE) -> bool:
    """On a CPU the sparse step wins once a row holds under one entry in a hundred (`benchmarks/run sparse`).

    Up to 500 states either is quick, and past half of the limit the dense one would take too long to form.
    """
    size = sde.matrix.size
    entries = len(sde.matrix.rows) / 2
    if sde.correlation is not None or sde.field is not None or bundle.shape:
        return False
    return size > limits.DENSE_STATES // 2 or (size > 500 and entries < size**2 / 100)


def exact_scheme(sde: SDE, flow: Flow, sparse: bool = False) -> Scheme:
    return (Spectral if flow.is_reversible else Conditioned)(sde, sparse)


def usual_scheme(sde: SDE, flow: Flow, euler: bool, traced: bool) -> Scheme:
    sparse = prefers_sparse(sde, flow.bundle) and not traced
    if euler:
        return Euler(sde, sparse)
    if sde.field is not None or (sparse and (flow.may_grow or not flow.is_reversible)):
        return Heun(sde, sparse)
    return exact_scheme(sde, flow, sparse)
