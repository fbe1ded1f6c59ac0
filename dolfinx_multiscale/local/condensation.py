"""Local problems by static condensation, shared by LOD, MsFEM and flux transfer.

The nodes inside each coarse cell are eliminated once. Patch problems then live on the skeleton of
coarse facets, their solutions are added up there, and each cell is filled in once for all of its
basis functions. Only condensed matrices and skeleton values cross between ranks.
"""

from typing import Any

import numpy as np

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints, offsets
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.common.work import for_chunks, in_chunks
from dolfinx_multiscale.kernels import cells as cell_kernels
from dolfinx_multiscale.kernels import patches as patch_kernels
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.kernels.patches import CONSTRAINT, SEED, SPRING, Patches, Skeleton
from dolfinx_multiscale.mesh.halo import Halo
from dolfinx_multiscale.mesh.layout import Layout, in_units
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem


class Nodes:
    """The rows of a layout under a problem's boundary conditions. Collective.

    Attributes:
        fixed: Whether ``u = 0`` in each row.
        master: The global dof of each row, one for all periodic images.
        sharing: The number of coarse cells that hold each row's node.
    """

    def __init__(self, layout: Layout, problem: Problem) -> None:
        self.fixed: Bools = layout.to_rows(problem.fixed)
        self.master: Ints = layout.to_rows(problem.master) if problem.axes else layout.dofs
        self.sharing = layout.sharing(self.master)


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
        functions: For each owned cell, all the basis functions that will be nonzero on it.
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
        self._layout, self._nodes, self._halo = layout, nodes, halo
        none = Columns.none(layout.sizes)
        self._seeds, border = seeds or none, border or none
        self._border_ids, self._force_ids = border.ids, (forces or none).ids
        # A force is a column of the border whose multiplier is 1 for its own function, else 0.
        columns = Blocks.joined([border.values, forces.values]) if forces else border.values
        goals = targets or Blocks.zeros(0 * layout.sizes, self._seeds.values.columns)
        self._rim = (nodes.sharing > 1 if rim is None else rim) & ~nodes.fixed
        elements, width = layout.elements, columns.columns
        self._numbering = cell_kernels.number(elements.row_start, nodes.fixed, self._rim, width)
        self.rim = self._numbering.rim
        self._unknowns = halo.rows(self.rim + border.values.columns)
        size = halo.rows(self.rim + width + self._seeds.values.columns)
        self._start = offsets(size * (size + 1) // 2)
        self._values = np.empty(self._start[-1])
        self._basis = Columns(functions, Blocks.zeros(layout.sizes, functions.sizes()))

        def condense(begin: int, end: int) -> list[Any]:
            given = elements, self._numbering, matrices, columns, self._seeds.values, goals
            results = self._values, self._start, self._basis.values
            factors = cell_kernels.condense(*given, *results, begin, end)
            if len(factors) < end - begin:
                raise self._failure("cell", layout.cells[begin + len(factors)])
            return factors

        with collective(layout.comm):
            chunks = in_chunks(condense, len(layout.cells), layout.comm, "Coarse cells")
            self._factors = [factor for chunk in chunks for factor in chunk]

    def _failure(self, what: str, cell: int) -> RuntimeError:
        where = checks.position(self._layout.coarse.midpoints[cell])
        return RuntimeError(
            f"The local problem on the coarse {what} at {where} is singular to rounding. The "
            "contrast of a may be too high for double precision, or a fine cell degenerate."
        )

    def add_to_diagonal(self, cell: int, column: int, value: float) -> None:
        """Add to the diagonal entry of one multiplier of an owned cell."""
        row = self.rim[cell] + column
        self._values[self._start[cell] + row * (row + 3) // 2] += value

    def _skeleton(self, first_spring: int) -> Skeleton:
        halo, nodes, whole = self._halo, self._nodes, self._layout.coarse
        border, seeds = self._border_ids, Lists.joined([self._force_ids, self._seeds.ids])
        # The three sorts of key are told apart by their remainder.
        keys = [Lists.of(3 * nodes.master[self._rim], self.rim)]
        keys += [Lists(3 * ids.data + i, ids.start) for i, ids in ((1, border), (2, seeds))]
        kinds = [
            Lists.of(nodes.sharing[self._rim], self.rim),
            Lists(np.where(border.data < first_spring, CONSTRAINT, SPRING), border.start),
            Lists(np.full(len(seeds.data), SEED), seeds.start),
        ]
        known, kind = halo.lists(Lists.joined(keys)), halo.lists(Lists.joined(kinds))
        names, first, compact = np.unique(known.data, return_index=True, return_inverse=True)
        halo.fill(self._values, self._start)
        axes = in_units(whole.midpoints[halo.cells], whole.x.min(axis=0), whole.widths)
        keyed = Lists(compact, known.start), kind.data[first], names // 3
        return Skeleton(*keyed, self._unknowns, self._values, self._start, axes)

    def solve(self, patches: Patches, first_spring: int) -> Blocks:
        """The sum of the patch solutions, on the rim and border of each owned cell. Collective.

        The condensed matrices are freed.

        Args:
            patches: This rank's patches, with cells numbered as in the halo.
            first_spring: Columns of the border with this id or a higher one are no constraints,
                but have a positive diagonal entry.
        """
        halo, comm = self._halo, self._layout.comm
        skeleton, functions = self._skeleton(first_spring), halo.lists(self._basis.ids)
        sums = Blocks.zeros(self._unknowns, functions.sizes())
        rows = np.diff(offsets(self._unknowns[patches.cells.data])[patches.cells.start])
        room = offsets(rows * patches.functions.sizes())
        # Small cells are cheaper to sum at once than to pass through fronts of their own.
        leaf = int(np.clip(180 // max(self._unknowns.mean() if len(rows) else 1, 1), 2, 12))

        def solve(begin: int, end: int) -> tuple[int, int, Floats]:
            out = np.empty(room[end] - room[begin])
            failed, _ = patch_kernels.solve_patches(skeleton, patches, leaf, begin, end, out)
            if failed >= 0:
                raise self._failure("patch", halo.cells[patches.loaded.get(failed)[0]])
            return begin, end, out

        most = int(2**17 * len(rows) // max(room[-1], 1))
        with collective(comm):
            for begin, end, out in in_chunks(solve, len(rows), comm, "Patches", most):
                patch_kernels.add_solutions(patches, begin, end, out, functions, sums)
        self._values = np.empty(0)
        halo.add_back(sums.data, sums.start)
        return sums

    def extend(self, kept: Blocks) -> Columns:
        """The basis: the seeds plus ``kept`` on the rims, and solutions inside.

        ``kept`` has a row for each rim node and each multiplier. The factors are freed.
        """
        layout, (seed_ids, seeds) = self._layout, self._seeds
        functions, out = self._basis

        def extend(begin: int, end: int) -> None:
            for c in range(begin, end):
                factor, self._factors[c] = self._factors[c], None
                cell = layout.elements, self._numbering, factor, c, kept.get(c)
                cell_kernels.extend(*cell, seeds, seed_ids, self._force_ids, functions, out)

        for_chunks(extend, len(layout.cells), layout.comm, "Basis functions")
        return self._basis
