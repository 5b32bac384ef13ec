"""What one node's choice does to those who listen to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from .._base.per_trial import PerTrial
from .._base.types import Floats
from ..graphs._network import Network


class Influence(NamedTuple):
    """As a `SocialDDM` takes them."""

    network: Network
    kick: Floats | PerTrial | Callable[[jax.Array], jax.Array | float]
    strength: Floats | PerTrial
    exponent: Floats
