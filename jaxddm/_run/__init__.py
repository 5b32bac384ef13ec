"""Runs a plan's jobs on the devices, and turns their sums into results."""
