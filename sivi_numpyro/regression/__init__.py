"""Spatial regression from tables and formulas."""
