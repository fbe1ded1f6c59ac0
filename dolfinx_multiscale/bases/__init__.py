"""The multiscale bases, one method to a module."""
