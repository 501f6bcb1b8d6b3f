"""From a table to a NumPyro model, and from its draws to a fit."""
