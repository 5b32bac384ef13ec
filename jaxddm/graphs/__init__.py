"""Graphs to simulate on: by name, from a file, or at random."""

from ._families import barabasi_albert, builtin, erdos_renyi, geometric, karate, nine_node, regular, watts_strogatz
from ._files.node_tables import read_node_values

__all__ = [
    "barabasi_albert",
    "builtin",
    "erdos_renyi",
    "geometric",
    "karate",
    "nine_node",
    "read_node_values",
    "regular",
    "watts_strogatz",
]
