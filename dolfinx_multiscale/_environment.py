"""Loads MPI, DOLFINx and h5py in the way that they need, and says what is missing."""

import ctypes
import importlib
import os
import sys

_HOW = (
    "Install DOLFINx 0.11 with real PETSc scalars from conda, Spack or Docker, or take the "
    "community wheel by installing this package with its extra: pip install '.[wheel]'."
)

try:
    from mpi4py import MPI  # noqa: F401  (the wheel finds libmpi only after this)

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"dolfinx_multiscale needs DOLFINx ({error}). {_HOW}") from error

if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for dolfinx_multiscale. {_HOW}")
if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        f"dolfinx_multiscale needs a real, double-precision PETSc build, but this one has "
        f"{np.dtype(PETSc.ScalarType)} scalars. {_HOW}"
    )


def _import_h5py() -> None:
    # With Numba installed, dolfinx.fem.petsc makes the symbols of PETSc's HDF5 global. An h5py
    # wheel that is loaded after that binds to them, not to its own HDF5, and fails.
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


_import_h5py()
