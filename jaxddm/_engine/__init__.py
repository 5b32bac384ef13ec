"""The Monte Carlo kernels: pure JAX, float32, trials on the last axis.

The engine has its own units. Time is counted in steps. Each state is measured from its start,
in standard deviations of one step's own noise, so the kernels never see the user's scales.
"""
