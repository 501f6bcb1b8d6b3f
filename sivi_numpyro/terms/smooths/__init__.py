"""Splines of one covariate or two."""
