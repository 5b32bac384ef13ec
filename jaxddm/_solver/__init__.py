"""First passages with no random numbers: a Volterra equation, with Gaussian moment closure (docs/solver.md)."""
