"""A request in, estimates out: by the solver, or by trials. The fallback from one to the other is here alone."""
