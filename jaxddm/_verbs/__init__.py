"""The public functions, one to a file or folder. None reaches into another."""
