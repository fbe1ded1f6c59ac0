"""The offline stage of an HMM space as plain data, and the way back.

``cell_data`` is a stored format. It has a row for each owned macro cell, in local order. The row
holds, for each of the cell's sampling points in turn:

- the ``d * d`` entries of the effective tensor ``a0``, row by row;
- the mean density;
- with ``long_time``, the ``d * d`` entries of ``epsilon^2 b0``, in the units of the mesh.

FD-HMM has one sampling point, the midpoint. Those of FE-HMM are the points of
:func:`~dolfinx_multiscale.homogenization.fe_hmm.macro_rule`. They follow the order in which the
cell lists its vertices, which no partition changes.

A row of ``fingerprint`` holds three positive numbers for each sampling point: unevenly weighted
means of all the values of ``a`` and of the density that its micro problems read, and the period.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.homogenization.fd_hmm import FiniteDifferenceHMM
from dolfinx_multiscale.homogenization.fe_hmm import FiniteElementHMM
from dolfinx_multiscale.homogenization.macro import HMMSpace, Method
from dolfinx_multiscale.model.boundary import Boundary
from dolfinx_multiscale.model.fields import Field
from dolfinx_multiscale.space.space import Space

METHODS: dict[str, Any] = {kind.name: kind for kind in (FiniteElementHMM, FiniteDifferenceHMM)}


@dataclass(frozen=True, eq=False)
class Record:
    """All that the micro problems of a space gave, on this rank.

    Attributes:
        method: ``"fe_hmm"`` or ``"fd_hmm"``.
        settings: The builder's own arguments, as JSON values.
        cell_data: The results, by owned macro cell.
        fingerprint: Numbers that change with the medium, by owned macro cell. For one medium they
            agree to 1e-10, entry by entry.
    """

    method: str
    settings: dict[str, Any]
    cell_data: Floats
    fingerprint: Floats


def record(space: Space) -> Record | None:
    """The offline stage of a space, or ``None`` if it is no HMM space. Collective."""
    if not isinstance(space, HMMSpace):
        return None
    method = space._method
    marks = method.fingerprint() if space._fingerprint is None else space._fingerprint
    return Record(method.name, dict(method.settings), space._cell_data, marks)


def _method(
    method: str, settings: dict[str, Any], mesh: Mesh, a: Field, density: Field, options: Options
) -> Method:
    return METHODS[checks.choice("method", method, METHODS)](mesh, a, density, options, **settings)


def fingerprint(
    method: str, settings: dict[str, Any], mesh: Mesh, a: Field, density: Field, options: Options
) -> Floats:
    """The fingerprint that a space of this medium would have, with no solve. Collective."""
    return _method(method, settings, mesh, a, density, options).fingerprint()


def restore(
    method: str,
    settings: dict[str, Any],
    cell_data: Floats,
    mesh: Mesh,
    a: Field,
    density: Field,
    boundary: Boundary | None,
    options: Options,
) -> Space:
    """The space of a record, with no micro problem solved. Any boundary will do. Collective."""
    made = _method(method, settings, mesh, a, density, options)
    shape = geometry.cell_count(mesh), len(made.points) * made.width
    with collective(mesh.comm):
        if np.shape(cell_data) != shape:
            raise ValueError(f"cell_data must have shape {shape}, but has {np.shape(cell_data)}.")
    return HMMSpace(made, np.array(cell_data, dtype=np.float64), boundary)
