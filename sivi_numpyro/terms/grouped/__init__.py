"""Random intercepts and slopes."""
