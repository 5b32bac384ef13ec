"""Types, checks, limits and tables, which every layer may use."""
