"""Mesh pairs, coarse cells and their patches, point location and periodic identification."""
