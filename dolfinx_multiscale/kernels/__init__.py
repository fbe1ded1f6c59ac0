"""Compiled kernels. They see arrays alone: no mesh, no form and no communicator."""
