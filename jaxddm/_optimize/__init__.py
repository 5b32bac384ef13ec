"""The search for the best thresholds, and for a better network: its leaders, its links or its weights."""
