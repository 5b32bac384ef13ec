"""The ways to a result. Each has a folder, with its plan and its kernel, and a line in `registry.py`."""
