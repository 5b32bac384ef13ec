"""Graphs to simulate on."""

from ._builtin import builtin, karate, nine_node

__all__ = ["builtin", "karate", "nine_node"]
