"""Each node's random numbers. Nodes that a symmetry of the graph exchanges get the same, so their works are equal."""

import numpy as np
from jaxtyping import UInt32

from ..._gaussian.flow import Flow
from ..._stepping.noise import KEY_ROUNDS, threefry

# Nodes whose links differ only further off than this share a key. Their estimates are still right, but correlated.
_HOPS = 3


def node_keys(flow: Flow, key: UInt32[np.ndarray, "2"], use: int) -> UInt32[np.ndarray, "states 2"]:
    """By colour refinement: in each round a node's colour is a hash of its own, and of the sums of its neighbours'."""
    links = flow.sparse.tocoo()
    rows = links.row[links.row != links.col]
    columns = links.col[links.row != links.col]
    colour = np.zeros(flow.size, np.uint32)
    for hop in range(_HOPS):
        # With 24 bits each, a sum is exact in float64; and none is 0, so that every link counts.
        heard, told = (
            np.bincount(near, colour[far] >> 8 | 1, len(colour)).astype(np.uint64).astype(np.uint32)
            for near, far in ((rows, columns), (columns, rows))
        )
        colour = threefry(np.full((2, 1), hop, np.uint32), heard + colour, told)[1]
    # No stream has this counter, and `fresh_key` has the one above it.
    counter = np.full_like(colour, 2**32 - 2 - use)
    return np.stack(threefry(key[:, None], colour, counter, KEY_ROUNDS), 1)
