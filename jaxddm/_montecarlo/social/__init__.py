"""Nodes that see each other's choices, stepped from one decision to the next."""
