"""The search for a better network: its leaders, its links or its weights."""
