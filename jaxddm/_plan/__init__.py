"""Between a model and the engine: choose the step, and form the arrays that the kernels take."""
