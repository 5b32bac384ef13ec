"""Studies over graphs and parameters, which can be saved as they go and resumed."""
