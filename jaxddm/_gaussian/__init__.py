"""The Gaussian law of a linear model, in float64 and on the host."""
