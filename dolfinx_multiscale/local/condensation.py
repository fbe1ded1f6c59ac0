"""Local problems by static condensation, shared by LOD, MsFEM and flux transfer.

The nodes inside each coarse cell are eliminated once. After the patch problems, each cell is filled
in once for all of its basis functions.
"""

from typing import Any

import numpy as np

from dolfinx_multiscale.common.arrays import Bools, Floats
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.common.work import for_chunks, in_chunks
from dolfinx_multiscale.kernels import cells as cell_kernels
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.kernels.tiles import Patches
from dolfinx_multiscale.local.patches import Nodes, PatchProblems, singular
from dolfinx_multiscale.mesh.halo import Halo
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space.columns import Columns


class CondensedCells:
    """The owned coarse cells with their interiors eliminated. Collective.

    On each cell the equations are ``K x + C y + force = 0`` and ``C^T x = target``, with one
    multiplier ``y`` for each column of the border ``C``. A basis function is started on a cell
    either by a *seed*, which is a set of rim values and targets, or by a force.

    Args:
        layout: The fine space by coarse cell.
        nodes: The state of the rows.
        matrices: The element matrices of ``K``.
        halo: The cells of other ranks to keep room for.
        functions: For each owned cell, all the basis functions that will be nonzero on it. A cell
            without any is skipped, so a few patches cost little.
        seeds: The functions that the seeds belong to, and their values.
        border: The columns of ``C``.
        targets: For each cell, by column of the border and seed. Missing last rows are 0.
        forces: In place of seeds: the functions that the forces belong to, and their values.
        rim: The rows to keep. By default those that several cells share.
    """

    def __init__(
        self,
        layout: Layout,
        nodes: Nodes,
        matrices: Floats,
        halo: Halo,
        functions: Lists,
        *,
        seeds: Columns | None = None,
        border: Columns | None = None,
        targets: Blocks | None = None,
        forces: Columns | None = None,
        rim: Bools | None = None,
    ) -> None:
        none = Columns.none(layout.sizes)
        self._layout, self._seeds, border = layout, seeds or none, border or none
        self._force_ids = (forces or none).ids
        # A force is a column of the border whose multiplier is 1 for its own function, else 0.
        columns = Blocks.joined([border.values, forces.values]) if forces else border.values
        goals = targets or Blocks.zeros(0 * layout.sizes, self._seeds.values.columns)
        used = functions.sizes() > 0
        self._used = np.flatnonzero(used)
        rim = (nodes.sharing > 1 if rim is None else rim) & ~nodes.fixed & layout.per_row(used)
        elements, loads = layout.elements, Lists.joined([self._force_ids, self._seeds.ids])
        self._numbering = cell_kernels.number(elements.row_start, nodes.fixed, rim, columns.columns)
        multipliers, loads = (
            Lists.of(i.data[used[i.owners()]], i.sizes() * used) for i in (border.ids, loads)
        )
        self._problems = problems = PatchProblems(layout, nodes, rim, halo, multipliers, loads)
        self.rim = problems.rim
        self._basis = Columns(functions, Blocks.zeros(layout.sizes, functions.sizes()))

        def condense(begin: int, end: int) -> list[Any]:
            given = elements, self._numbering, matrices, columns, self._seeds.values, goals
            results, factors = (problems.values, problems.start, self._basis.values), []
            chosen = self._used[begin:end]
            for run in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1):
                factors += (done := cell_kernels.condense(*given, *results, run[0], run[-1] + 1))
                if len(done) < len(run):
                    raise singular(layout, "cell", layout.cells[run[len(done)]])
            return factors

        with collective(layout.comm):
            chunks = in_chunks(condense, len(self._used), layout.comm, "Coarse cells")
            self._factors = [factor for chunk in chunks for factor in chunk]

    def add_to_diagonal(self, cell: int, column: int, value: float) -> None:
        """Add to the diagonal entry of one multiplier of an owned cell."""
        row, start = self.rim[cell] + column, self._problems.start
        if start[cell + 1] > start[cell]:
            self._problems.values[start[cell] + row * (row + 3) // 2] += value

    def solve(self, patches: Patches, first_spring: int | None = None) -> Blocks:
        """The sum of the patch solutions, as from :meth:`PatchProblems.solve`. Collective."""
        return self._problems.solve(patches, self._basis.ids, first_spring)

    def extend(self, kept: Blocks) -> Columns:
        """The basis: the seeds plus ``kept`` on the rims, and solutions inside.

        ``kept`` has a row for each rim node and each multiplier. The factors are freed.
        """
        layout, (seed_ids, seeds) = self._layout, self._seeds
        functions, out = self._basis

        def extend(begin: int, end: int) -> None:
            for i, c in enumerate(self._used[begin:end].tolist(), begin):
                factor, self._factors[i] = self._factors[i], None
                cell = layout.elements, self._numbering, factor, c, kept.get(c)
                cell_kernels.extend(*cell, seeds, seed_ids, self._force_ids, functions, out)

        for_chunks(extend, len(self._used), layout.comm, "Basis functions")
        return self._basis
