"""Plans each node of a linear model as a small system of its own. Arrays have a first axis of nodes, in float64."""
