"""Checks of a fit, its residuals, and cross-validation."""
