"""Arithmetic on NumPy blocks."""
