"""The whole network, stepped together at one step."""
