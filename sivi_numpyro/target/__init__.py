"""A NumPyro model as a density on one flat vector."""
