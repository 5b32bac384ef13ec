"""Optimal thresholds and edge weights."""
