"""The prolongation layer: a basis stored by coarse cell."""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_multiscale.common.arrays import Floats, Ints, offsets, ranges
from dolfinx_multiscale.common.parallel import even_split, gather_all, reduce_all
from dolfinx_multiscale.common.work import in_chunks
from dolfinx_multiscale.kernels import galerkin, products
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space import matrices
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem


class CellBasis:
    """For each owned coarse cell: the functions that are nonzero on it, and their nodal values.

    Args:
        layout: The fine space by coarse cell.
        problem: The problem on the fine mesh.
        functions: The sorted numbers of the functions of each owned coarse cell.
        blocks: Their values, by row of the layout and function.
        positions: A position for every function, on all ranks.
        origin: The method and its settings, for stored files.

    Attributes:
        moments: Gives the functionals whose kernel is the fine scale that the basis leaves out, as
            each cell's share of them; or ``None`` if the method has none. The call is collective.
    """

    nodal = False
    moments: Callable[[], Columns] | None = None

    def __init__(
        self,
        layout: Layout,
        problem: Problem,
        functions: Lists,
        blocks: Blocks,
        positions: Floats,
        origin: dict[str, Any],
    ) -> None:
        if len(positions) == 0:
            raise ValueError(
                "The coarse mesh has no vertex off the Dirichlet boundary, so the space is empty. "
                "Take more coarse cells."
            )
        self.layout, self.functions, self.blocks = layout, functions, blocks
        self.positions, self.origin = positions, origin
        self._comm, self._dim = problem.comm, len(positions)
        self._split = even_split(self._comm, self._dim)
        self._owned = slice(*self._split[self._comm.rank :][:2])

    @property
    def points(self) -> Floats:
        """A position for each owned coefficient."""
        return self.positions[self._owned]

    def prolong(self, coefficients: Floats) -> Floats:
        """``P @ coefficients``."""
        values = np.empty(len(self.layout.dofs))
        products.prolong(self.blocks, self.functions, gather_all(self._comm, coefficients), values)
        return self.layout.to_dofs(values)

    def restrict(self, load: Floats) -> Floats:
        """``P^T @ load``."""
        out, rows = np.zeros(self._dim), self.layout.to_rows(load) * self.layout.home
        products.restrict(self.blocks, self.functions, rows, out)
        return reduce_all(self._comm, out)[self._owned]

    def _sparse(self, rows: Ints) -> sp.csr_array:
        """Some rows of the layout as rows of ``P``."""
        row_start = self.layout.elements.row_start
        cell = np.searchsorted(row_start, rows, side="right") - 1
        width = self.blocks.columns[cell]
        first = self.blocks.start[cell] + (rows - row_start[cell]) * width
        entries = self.blocks.data[ranges(first, width)], self.functions.take(cell).data
        result = sp.csr_array((*entries, offsets(width)), shape=(len(rows), self._dim))
        result.eliminate_zeros()
        return result

    def rows(self, dofs: Ints) -> sp.csr_array:
        """The rows of ``P`` for ascending global dofs whose home is here; zero for the others."""
        rows = np.flatnonzero(np.isin(self.layout.dofs, dofs) & self.layout.home)
        place = np.searchsorted(dofs, self.layout.dofs[rows])
        spread = (np.ones(len(rows)), (place, np.arange(len(rows))))
        return sp.csr_array(spread, shape=(len(dofs), len(rows))) @ self._sparse(rows)

    def matrix(self) -> PETSc.Mat:
        """``P`` itself."""
        layout, comm = self.layout, self._comm
        rows = np.flatnonzero(layout.home)
        rows = rows[np.argsort(layout.dofs[rows])]
        ends = np.searchsorted(layout.dofs[rows], offsets(comm.allgather(layout.owned_dofs)))
        sent = [(layout.dofs[part], self._sparse(part)) for part in np.split(rows, ends[1:-1])]
        dofs, parts = zip(*(comm.alltoall(sent) if comm.size > 1 else sent))
        owned = parts[0] if comm.size == 1 else sp.vstack(parts, "csr")[np.argsort(np.hstack(dofs))]
        return matrices.from_owned_rows(comm, owned, len(self.points))

    @functools.cached_property
    def _pattern(self) -> Lists:
        # In the first cell that two functions share, one of them was not in the cell before.
        present = self.functions.incidence(self._dim)
        before = sp.vstack([sp.csr_array((1, self._dim), dtype=bool), present], "csr")[:-1]
        half = sp.csr_array((present > before).T) @ present
        return Lists.of_rows(half + half.T)

    def galerkin(self, elements: Floats, cells: Ints | None = None) -> PETSc.Mat:
        """``P^T A P`` from the element matrices of ``A``, which vanish off ``cells``."""
        layout, comm, pattern = self.layout, self._comm, self._pattern
        functions, blocks = self.functions, self.blocks
        chosen = np.arange(len(layout.cells)) if cells is None else cells
        stacks = Lists.of(chosen, galerkin.stack_sizes(functions, blocks.rows, chosen, self._dim))
        unions = Lists.of_rows(stacks.incidence(len(layout.cells)) @ functions.incidence(self._dim))
        widths = unions.sizes()

        def project(begin: int, end: int) -> tuple[Blocks, int]:
            halves = Blocks.zeros(widths[begin:end], widths[begin:end])
            given = layout.elements, elements, blocks, functions, stacks, unions
            galerkin.project(*given, begin, halves)
            return halves, begin

        values, most = np.zeros(len(pattern.data)), 2**17 // widths.max(initial=1) ** 2
        for halves, begin in in_chunks(project, len(widths), comm, "Coarse matrices", int(most)):
            galerkin.add_symmetrized(halves, begin, unions, pattern, values)
        rows = sp.csr_array((values, *pattern), shape=(self._dim, self._dim), copy=True)
        if cells is not None:
            rows.eliminate_zeros()
        if comm.size > 1:
            parts = comm.alltoall([rows[a:b] for a, b in pairwise(self._split)])
            rows = sum(parts[1:], parts[0])
        return matrices.from_owned_rows(comm, rows, len(self.points))
