"""Immutable descriptions of what the stochastic differential equation is."""
