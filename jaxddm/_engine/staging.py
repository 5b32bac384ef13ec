"""The engine's modules are filled with NumPy arrays on the host, and JAX swaps in its own when a job is sent."""

from typing import cast

import numpy as np
from jaxtyping import Array


def staged(values: np.ndarray | Array | float) -> Array:
    """For the type checker, which cannot know that."""
    return cast(Array, values)
