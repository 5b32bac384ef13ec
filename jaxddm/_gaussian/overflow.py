"""Tables over time reach far past the last trial, where evidence that feeds on itself overflows.

So does a projected matrix whose slowest rate has come out just below 0. Those entries are infinite or NaN, and each
table's reader caps them or stops short of them.
"""

import numpy as np

may_overflow = np.errstate(over="ignore", invalid="ignore")
"""Marks a function that makes or reads such a table."""
