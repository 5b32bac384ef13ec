"""The kinds of step. Each gives the engine its arrays, and the planner its bias."""
