"""Graphs to simulate on: by name, from a file, or at random."""

from ._builtin import builtin, karate, nine_node
from ._ensembles import barabasi_albert, erdos_renyi, geometric, regular, watts_strogatz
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
