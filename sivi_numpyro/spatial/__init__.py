"""Families, priors, bases and simulation for spatial GLMMs. Imports no inference."""
