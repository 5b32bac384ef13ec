"""The first guess at a step, from the model's own scales. The run then checks it."""
