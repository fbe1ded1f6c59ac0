"""Between PETSc and SciPy, and PETSc's linear solvers."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.options import Options

type Solver = Callable[[Floats], Floats]

_prefixes = itertools.count()


def owned_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """The rows of this rank, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def all_rows(comm: MPI.Comm, matrix: PETSc.Mat) -> sp.csr_array:
    """The whole matrix on every rank. Collective."""
    rows = owned_rows(matrix)
    return rows if comm.size == 1 else sp.vstack(comm.allgather(rows), format="csr")


def from_owned_rows(comm: MPI.Comm, rows: sp.csr_array, owned_columns: int) -> PETSc.Mat:
    """A matrix from the rows of each rank, which have global columns. Collective."""
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    size = (rows.shape[0], PETSc.DECIDE), (owned_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def rows_among(owned: sp.csr_array, first: int, wanted: Ints) -> sp.csr_array:
    """Global rows ``wanted`` where this rank, whose rows start at ``first``, has them; else 0."""
    mine = np.flatnonzero((wanted >= first) & (wanted < first + owned.shape[0]))
    pick = (np.ones(len(mine)), (mine, wanted[mine] - first))
    return sp.csr_array(pick, shape=(len(wanted), owned.shape[0])) @ owned


def apply(matrix: PETSc.Mat, x: Floats, out: Floats, transpose: bool = False) -> Floats:
    """``out = matrix @ x`` for the owned part of a contiguous vector. Collective."""
    comm, sizes = matrix.getComm(), matrix.getSizes()
    rows, columns = sizes[::-1] if transpose else sizes
    source = PETSc.Vec().createWithArray(x, columns, comm=comm)
    target = PETSc.Vec().createWithArray(out, rows, comm=comm)
    (matrix.multTranspose if transpose else matrix.mult)(source, target)
    source.destroy()
    target.destroy()
    return out


def check_held(comm: MPI.Comm, matrix: PETSc.Mat, x: Floats, rhs: Floats) -> None:
    """Refuse the owned part of a steady solution whose energy is lost in rounding. Collective."""
    size, energy = (comm.allreduce(x @ y) for y in (matrix.getDiagonal().array_r * x, rhs))
    if not energy >= 1e-15 * size:
        raise RuntimeError(
            "The steady problem is singular to rounding. A loose part of the mesh has no Dirichlet "
            "boundary, or the contrast of a is too high for double precision."
        )


def direct_options(comm: MPI.Comm, symmetric: bool = True) -> dict[str, Any]:
    """PETSc options for the best sparse factorization that is installed."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        method, package = "cholesky" if symmetric else "lu", "mumps"
    else:
        method, package = "lu", "superlu_dist" if comm.size > 1 else "petsc"
    return {"ksp_type": "preonly", "pc_type": method, "pc_factor_mat_solver_type": package}


def petsc_solver(matrix: PETSc.Mat, defaults: Mapping[str, Any], options: Options) -> Solver:
    """A solver for the owned rows of many columns, set up once. Collective.

    The user's PETSc options override ``defaults``. A solve that fails raises ``RuntimeError``.
    """
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    prefix = options.petsc_options_prefix or f"dolfinx_multiscale_{next(_prefixes)}_"
    ksp.setOptionsPrefix(prefix)
    database, given = PETSc.Options(prefix), options.petsc_options or {}
    # PETSc's own tolerance of 1e-5 would add up over thousands of steps.
    ksp.setTolerances(rtol=1e-12, atol=0.0)
    if "pc_type" in given or "pc_type" in database:
        factorizes = given.get("pc_type", database.getString("pc_type", "")) in ("lu", "cholesky")
        kept = direct_options(matrix.getComm()).items() if factorizes else ()
        defaults = {key: value for key, value in kept if key != "pc_type"}
    chosen = {key: value for key, value in defaults.items() if key not in database} | dict(given)
    try:
        for key, value in chosen.items():
            database[key] = value
        ksp.setFromOptions()
        ksp.setUp()
    except PETSc.Error as error:
        raise RuntimeError(f"PETSc could not set up the solver {chosen}: {error}") from error
    finally:
        for key in chosen:
            del database[key]
    x, b = matrix.createVecs()

    def solve(rhs: Floats) -> Floats:
        out = np.empty(rhs.shape)
        for column in range(rhs.shape[1]):
            b.array_w[:] = rhs[:, column]
            ksp.solve(b, x)
            if (reason := ksp.getConvergedReason()) < 0:
                names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
                raise RuntimeError(
                    f"The linear solver ({ksp.getType()}, {ksp.getPC().getType()}) failed with "
                    f"{names.get(reason, reason)} after {ksp.getIterationNumber()} iterations."
                )
            out[:, column] = x.array_r
        return out

    return solve
