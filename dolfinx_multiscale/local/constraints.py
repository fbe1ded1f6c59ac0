"""The kinds of column in the border of LOD's cell matrices.

A constraint is a sum over coarse cells of linear functionals, so a new kind only has to give each
cell's share as :class:`Columns`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.kernels.blocks import Blocks, Lists
from dolfinx_multiscale.local.condensation import CondensedCells
from dolfinx_multiscale.local.elements import apply, element_matrices, inner
from dolfinx_multiscale.local.patches import Nodes
from dolfinx_multiscale.mesh.hats import Hats, cell_polynomials
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.space.columns import Columns
from dolfinx_multiscale.space.problem import Problem


def moments_of(
    layout: Layout, problem: Problem, origin: dict[str, Any]
) -> Callable[[], Columns] | None:
    """A basis's ``moments``, from the header that says how it was made. Only LOD has any."""
    if origin["method"] != "lod":
        return None

    def moments() -> Columns:
        hats, (u, v) = (
            Hats(layout, layout.to_rows(problem.fixed), problem.axes),
            problem.arguments(),
        )
        mass = element_matrices(problem, layout, problem.mass(u, v))
        parts = [hat_moments(layout, hats, Columns(*hats.blocks()), mass, origin["interpolation"])]
        if problem.impedance is not None:
            form = problem.impedance * u * v * problem.ds
            parts.append(Traces(layout, hats, element_matrices(problem, layout, form)).moments)
        return Columns.joined(parts)

    return moments


def hat_moments(
    layout: Layout, hats: Hats, seeds: Columns, mass: Floats, interpolation: str
) -> Columns:
    """The functionals of an interpolation, one for each of the hats ``seeds``."""
    if interpolation == "l2":
        return Columns(seeds.ids, apply(layout, mass, seeds.values))
    return averaged_moments(layout, hats, mass)


def averaged_moments(layout: Layout, hats: Hats, mass: Floats) -> Columns:
    """The value at each vertex of the L2 projection onto each coarse cell's own polynomials."""
    vertices, values = hats.rows if layout.grid is None else cell_polynomials(layout)
    size = values.shape[1]
    polynomials = Blocks.split(values, layout.sizes)
    moments = apply(layout, mass, polynomials)
    gram = inner(polynomials, moments).data.reshape(-1, size, size)
    if layout.grid is None:
        dual = np.linalg.inv(gram)
    else:
        # A cut box counts by how well it determines the value, so that a sliver counts for nothing.
        dual = np.linalg.inv(gram + 1e-12 * gram.max(axis=(1, 2), keepdims=True) * np.eye(size))
        dual /= dual.diagonal(axis1=1, axis2=2)[:, None, :]
    for c in range(len(dual)):
        moments.get(c)[:] = moments.get(c) @ dual[c]
    return Columns(*hats.blocks((vertices, moments.data.reshape(-1, size))))


class Traces:
    """One more constraint and basis function for each hat that peaks on an absorbing side.

    Attributes:
        moments: The moments of the trace against those hats, numbered after the hats.
        seeds: The new functions' seeds. They have no values: a target alone starts them.
        positions: Their vertices.
    """

    def __init__(self, layout: Layout, hats: Hats, damping: Floats) -> None:
        (vertices, values) = hats.rows
        ones = Blocks.split(np.ones((len(layout.dofs), 1)), layout.sizes)
        touched = apply(layout, damping, ones).data > 0
        chosen = hats.on(touched)
        renumber = np.full(hats.count, -1)
        renumber[chosen] = np.arange(len(chosen))
        ids, traces = hats.blocks((vertices, values * touched[:, None]), renumber)
        self.moments = Columns(ids.shifted(hats.count), apply(layout, damping, traces))
        self.seeds = Columns(self.moments.ids, Blocks.zeros(layout.sizes, traces.columns))
        self.positions = hats.points[chosen]
        self._own = inner(self.moments.values, traces)

    def aim(self, targets: Blocks) -> None:
        """Give each new function, in the last rows and columns, the trace moment of its hat."""
        for c in np.flatnonzero(self._own.columns).tolist():
            own = self._own.get(c).diagonal()
            targets.get(c)[-len(own) :, -len(own) :] = np.diag(own)


class Springs:
    """Keeps the eliminations definite where a patch may have no Dirichlet node. Collective.

    One node of each such part of the mesh is tied down by a spring, and one more multiplier takes
    the spring's force away again. The solutions are exactly those without springs.

    Attributes:
        columns: The columns to append to the border, if there are any.
    """

    def __init__(self, layout: Layout, nodes: Nodes, stiffness: Floats, first_id: int) -> None:
        elements = layout.elements
        loose = np.bincount(layout.part) > 0
        loose[layout.part[nodes.fixed]] = False
        rows = np.sort([(layout.part == part).argmax() for part in np.flatnonzero(loose)])
        cells = np.searchsorted(elements.row_start, rows, side="right") - 1
        self._counts = np.bincount(cells, minlength=len(layout.cells))
        first_id += sum(layout.comm.allgather(len(rows))[: layout.comm.rank])
        ids = Lists.of(first_id + np.arange(len(rows)), self._counts)
        values = Blocks.zeros(layout.sizes, self._counts)
        self.columns = [Columns(ids, values)] if len(rows) else []
        self._stiffness = stiffness
        # For each spring: its cell, its column counted from the end, its entry and its strength.
        self._springs = []
        for i, (row, c) in enumerate(zip(rows - elements.row_start[cells], cells)):
            e, v = np.argwhere(elements.rows[elements.start[c] : elements.start[c + 1]] == row)[0]
            entry, column = (
                (elements.source[elements.start[c] + e], v * (v + 3) // 2),
                i - ids.start[c + 1],
            )
            values.get(c)[row, column] = stiffness[entry]
            self._springs.append((c, column, entry, stiffness[entry]))

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Hold the springs in the element matrices."""
        for _, _, entry, strength in self._springs:
            self._stiffness[entry] = 2 * strength
        yield
        for _, _, entry, strength in self._springs:
            self._stiffness[entry] = strength

    def release(self, cells: CondensedCells, border: Columns) -> None:
        """Give each spring's multiplier the diagonal entry with which it cancels the spring."""
        for c, column, _, strength in self._springs:
            cells.add_to_diagonal(c, border.values.columns[c] + column, strength)
