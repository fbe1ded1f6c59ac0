"""Time stepping, steady problems, eigenmodes and errors."""
