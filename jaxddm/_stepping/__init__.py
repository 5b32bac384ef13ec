"""One time step of a model: its dynamics, its boundary and its length.

Kernels are pure JAX, in float32, with trials on the last axis. They have their own units. Time is counted in steps.
Each state is measured from its start, in standard deviations of one step's own noise, so no kernel sees the user's
scales.
"""
