"""The space of a set of functions that may be linearly dependent."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.kernels.band import independent_rows
from dolfinx_multiscale.mesh.pair import MeshPair
from dolfinx_multiscale.space import matrices
from dolfinx_multiscale.space.algebra import narrowest_order
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem
from dolfinx_multiscale.space.prolongation import CellBasis, galerkin_space
from dolfinx_multiscale.space.space import Space

# A function is dropped if less of its squared norm than this is independent of the others.
_DEPENDENT = 1e-8


def independent_space(
    pair: MeshPair, problem: Problem, functions: Columns, positions: Floats, origin: dict[str, Any]
) -> Space:
    """The Galerkin space of those functions that add to the span of the others. Collective."""
    space = galerkin_space(problem, CellBasis(pair, problem, *functions, positions, origin))
    stiffness, mass = (matrices.all_rows(problem.comm, m) for m in (space.stiffness, space.mass))
    # Energy counts too: an oscillation of small amplitude is what these methods are after.
    gram = stiffness + mass * ((stiffness.trace() or mass.trace()) / mass.trace())
    order, width = narrowest_order(abs(gram) + sp.eye_array(space.dim, format="csr"), positions)
    upper = sp.triu(gram[order][:, order], format="coo")
    band = np.zeros((space.dim, width))
    band[upper.row, upper.col - upper.row] = upper.data
    kept = np.sort(order[independent_rows(band, _DEPENDENT)])
    kept = problem.comm.bcast(kept)
    if len(kept) == space.dim:
        return space
    functions = functions.combined(sp.eye_array(space.dim, format="csr")[:, kept])
    return galerkin_space(problem, CellBasis(pair, problem, *functions, positions[kept], origin))
