"""The semi-implicit guide, its warm start and its bound. Knows NumPyro and nothing of space."""
