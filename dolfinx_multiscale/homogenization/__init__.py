"""Periodic cell problems, dispersion, and the effective equation."""
