"""The result of a decomposition, and its summary."""
