"""The heterogeneous multiscale methods, and their sampling of the medium."""
