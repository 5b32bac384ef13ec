"""XLA's GPU compiler, with no GPU. `scripts/compile-for-gpu` runs it."""
