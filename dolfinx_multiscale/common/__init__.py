"""Checks, MPI helpers and run-time services that know no numerical method."""
