"""The space, plain finite elements and the prolongation layer."""
