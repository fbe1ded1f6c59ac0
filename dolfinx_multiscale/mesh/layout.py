"""The fine mesh, regrouped by coarse cell."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints, offsets
from dolfinx_multiscale.common.parallel import Route, reduce_all
from dolfinx_multiscale.kernels import graphs
from dolfinx_multiscale.kernels import layout as kernels

# Fine cells in a leaf of the dissection, by their number of vertices and dimension.
_LEAF = {(2, 1): 16, (3, 2): 36, (4, 2): 18, (4, 3): 200, (8, 3): 36}


def in_units(points: Floats, lower: Floats, widths: Floats) -> Floats:
    """Points by axis, in units of a cell and rounded, so that ties are exact on any ranks."""
    return np.ascontiguousarray(np.floor((points - lower) / widths * 2**16 + np.sqrt(0.2)).T)


class Layout:
    """Which rank owns each coarse cell, and the fine cells and nodes of this rank's. Collective.

    A coarse cell goes to the rank that has most of its fine cells. The order of everything within
    a coarse cell depends on positions alone, not on the partition.

    Args:
        V: The degree-1 space on the fine mesh.
        parent: The coarse cell of each owned fine cell.
        count: The number of coarse cells.

    Attributes:
        owner: The rank of each coarse cell.
        cells: The coarse cells of this rank, ascending.
        elements: Their fine cells. A *row* is a fine node as one coarse cell sees it.
        sizes: The number of rows of each of ``cells``.
        dofs, points: The global dof and the position of each row.
        home: For each row, whether it is the one that speaks for its dof.
        component: For each row, a label of the connected part of this rank's cells.
    """

    def __init__(self, V: fem.FunctionSpace, parent: Ints, count: int) -> None:
        mesh, comm, d = V.mesh, V.mesh.comm, V.mesh.geometry.dim
        self.comm = comm
        share = np.bincount(parent, minlength=count) * comm.size + comm.rank
        self.owner = reduce_all(comm, share, MPI.MAX) % comm.size
        self.cells = np.flatnonzero(self.owner == comm.rank)
        self._to_cells = route = Route(comm, self.owner[parent])

        index_map, local = V.dofmap.index_map, V.dofmap.list[: len(parent)]
        self.owned_dofs = index_map.size_local
        known = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        dofs, nodes = _renumber(route.forward(known[local]))
        vertices, x = geometry.cell_vertices(mesh)[: len(parent)], np.zeros((len(dofs), d))
        for k in range(d):
            x[nodes, k] = route.forward(mesh.geometry.x[:, k][vertices])
        # Rounded, since the sum depends on the partition in its last digits.
        widths = geometry.mean_widths(mesh).astype(np.float32).astype(np.float64)
        middle = route.forward(geometry.midpoints(mesh)[: len(parent)])
        axes = in_units(middle, geometry.bounding_box(mesh)[0], widths)

        cell = np.searchsorted(self.cells, route.forward(parent))
        start = offsets(np.bincount(cell, minlength=len(self.cells)))
        source, leaf = np.lexsort((*axes, cell)), _LEAF[nodes.shape[1], d]
        self.elements, node = kernels.arrange(start, source, axes, nodes, len(dofs), leaf)
        self.sizes = np.diff(self.elements.row_start)
        self.dofs, self.points = dofs[node], x[node]
        self.component = graphs.components(nodes, len(dofs))[node]

        self._to_dofs, self._dof = Route.to_owners(comm, self.dofs, self.owned_dofs)
        claim = self._to_dofs.forward(np.repeat(self.cells, self.sizes))
        first = np.full(self.owned_dofs, count)
        np.minimum.at(first, self._dof, claim)
        self._speaks = claim == first[self._dof]
        self.home: Bools = self._to_dofs.back(self._speaks)

    def to_cells(self, per_fine_cell: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Send a row for each owned fine cell to its coarse cell; see ``elements.source``."""
        return self._to_cells.forward(per_fine_cell)

    def to_rows(self, owned: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """From values at the owned dofs to values in the rows."""
        return self._to_dofs.back(owned[self._dof])

    def to_dofs(self, rows: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """From values in the rows to values at the owned dofs, taken from the home rows."""
        out = np.empty((self.owned_dofs, *rows.shape[1:]), rows.dtype)
        out[self._dof[self._speaks]] = self._to_dofs.forward(rows)[self._speaks]
        return out

    def sharing(self, nodes: Ints) -> Ints:
        """Given a global dof for each row, how many rows on all ranks have that dof."""
        route, local = Route.to_owners(self.comm, nodes, self.owned_dofs)
        return route.back(np.bincount(local, minlength=self.owned_dofs)[local])

    def per_row(self, per_cell: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Repeat an entry for each owned coarse cell over the cell's rows."""
        return np.repeat(per_cell, self.sizes, axis=0)


def _renumber(numbers: Ints) -> tuple[Ints, Ints]:
    """``np.unique`` with the inverse, by a table where the numbers are dense enough."""
    if numbers.size == 0 or np.ptp(numbers) > numbers.size:
        used, inverse = np.unique(numbers, return_inverse=True)
        return used, inverse.reshape(numbers.shape).astype(np.int32)
    low = numbers.min()
    present = np.zeros(numbers.max() - low + 1, bool)
    present[numbers - low] = True
    return np.flatnonzero(present) + low, (np.cumsum(present, dtype=np.int32) - 1)[numbers - low]
