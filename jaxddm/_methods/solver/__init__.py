"""First passages with no random numbers. docs/solver.md derives the equations."""
