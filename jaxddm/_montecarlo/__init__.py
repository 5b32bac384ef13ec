"""Trials: the three methods that plan them, each with a line in `registry.py`, and the runner that runs them."""
