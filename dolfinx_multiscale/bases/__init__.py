"""Multiscale bases for media without scale separation, one module a method."""
