"""Local problems on coarse cells and their patches, which the bases are made from."""
