"""Gaussian factors, and the warm start that fits one to a target."""
