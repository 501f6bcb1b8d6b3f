"""Matérn fields: on a basis, on a lattice, and the remainder that those leave out."""
