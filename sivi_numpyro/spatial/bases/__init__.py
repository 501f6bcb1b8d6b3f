"""Spatial bases: built once from training sites, then evaluated at any coordinates."""
