"""Other builds and machines: BLAS, PETSc's packages, MPI's counts and memory limits."""

import ctypes
import shutil
from pathlib import Path

import h5py
import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from dolfinx_multiscale.io.records import Reader
from dolfinx_multiscale.kernels import base


@pytest.mark.serial
def test_blas_with_64_bit_integers(monkeypatch):
    # NumPy's wheel brings such a BLAS.
    libraries = [ctypes.CDLL(library["filepath"]) for library in threadpool_info()]
    found = [each.scipy_dgemm_64_ for each in libraries if hasattr(each, "scipy_dgemm_64_")]
    if not found:
        pytest.skip("needs a BLAS with 64-bit integers")
    address = ctypes.cast(found[0], ctypes.c_void_p).value
    monkeypatch.setattr(base, "get_cython_function_address", lambda *_: address)
    dgemm, at, plain = base._fortran("wide_dgemm", "cciiidpipidpi"), base.at, ord("N")

    @numba.njit
    def multiply(a, b, c):
        (m, k), n = a.shape, b.shape[1]
        dgemm((plain, plain, n, m, k, 1.0, at(b, 0), n, at(a, 0), k, 0.0, at(c, 0), n))

    a, b, c = np.arange(6.0).reshape(2, 3), np.arange(12.0).reshape(3, 4), np.zeros((2, 4))
    multiply(a, b, c)
    assert np.array_equal(c, a @ b)


@pytest.mark.serial
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_stored_space_is_read_while_it_is_open_in_h5py(tmp_path, mode):
    path = shutil.copyfile(Path(__file__).parent / "stored" / "lod_v1.h5", tmp_path / "space.h5")
    with h5py.File(path, mode) as file:
        assert np.array_equal(Reader(path).whole("cells/values"), file["cells/values"])
