"""Optimal thresholds and edge weights, by gradient descent on the surrogate."""
