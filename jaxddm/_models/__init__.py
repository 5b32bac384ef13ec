"""The public models, and their thresholds."""
