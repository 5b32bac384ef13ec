"""The stochastic differential equation that a model stands for, and its Gaussian flow."""
