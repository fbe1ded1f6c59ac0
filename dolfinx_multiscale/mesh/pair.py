"""A coarse and a fine mesh."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.memory import require_memory
from dolfinx_multiscale.common.parallel import collective, reduce_all
from dolfinx_multiscale.mesh.coarse import CoarseMesh, Grid, corner_weights, volumes
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.mesh.points import REFERENCE_TOLERANCE, locate, pull_back
from dolfinx_multiscale.mesh.refine import refine
from dolfinx_multiscale.model.boundary import exterior_facets

_OTHERWISE = "Use MeshPair.refine(coarse, factor), or MeshPair.overlay(fine, cells) for any mesh."

# Peak bytes for each fine cell while the mesh and its layout are built, by its number of vertices.
_BYTES_PER_CELL = {2: 400, 3: 450, 4: 650, 8: 1700}


class MeshPair:
    """Two nested meshes, however each is partitioned. Collective.

    Each fine cell must lie in one coarse cell, and the fine cells must fill the coarse ones. A
    pair does not depend on the medium, and serves any number of spaces.

    Args:
        coarse: The mesh whose vertices carry the unknowns.
        fine: The mesh that resolves the medium.

    Attributes:
        coarse (Mesh): The coarse mesh.
        fine (Mesh): The fine mesh.
    """

    def __init__(self, coarse: Mesh, fine: Mesh) -> None:
        for name, mesh in (("coarse", coarse), ("fine", fine)):
            _check_straight(name, mesh)
        if coarse.geometry.dim != fine.geometry.dim:
            raise ValueError(
                f"coarse is a mesh in {coarse.geometry.dim}D, but fine in {fine.geometry.dim}D."
            )
        if coarse.comm.Compare(fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("coarse and fine must be on communicators with the same ranks.")
        whole, _ = CoarseMesh.gather(coarse)
        middle = geometry.midpoints(fine)[: geometry.cell_count(fine)]
        parent, _, outside = locate(whole.x, whole.cells, middle)
        with collective(fine.comm):
            if (outside > REFERENCE_TOLERANCE).any():
                raise ValueError(
                    f"The meshes are not nested: the fine cell at "
                    f"{checks.position(middle[outside.argmax()])} is outside the coarse mesh. "
                    f"{_OTHERWISE}"
                )
        x = fine.geometry.x[:, : fine.geometry.dim]
        filled = volumes(x, geometry.cell_vertices(fine)[: len(parent)])
        filled = reduce_all(fine.comm, np.bincount(parent, filled, len(whole.cells)).astype(float))
        filled /= volumes(whole.x, whole.cells)
        if np.abs(filled - 1).max() > 10 * REFERENCE_TOLERANCE:
            worst = np.abs(filled - 1).argmax()
            raise ValueError(
                f"The meshes are not nested: the fine cells in the coarse cell at "
                f"{checks.position(whole.midpoints[worst])} have {filled[worst]:.6g} times its "
                f"volume. {_OTHERWISE}"
            )
        self._build(coarse, fine, whole, parent, None)

    @classmethod
    def refine(cls, coarse: Mesh, factor: int, *, max_memory: float | None = None) -> "MeshPair":
        """Cut each edge of a mesh into equal parts. Collective.

        The children of a cell have at most three shapes, whatever the factor.

        Args:
            coarse: The coarse mesh.
            factor: The number of parts, 2 or more.
            max_memory: Refuse to go beyond so many GB on a rank. By default the rank's share of
                two thirds of the machine's memory.
        """
        _check_straight("coarse", coarse)
        factor = checks.integer("factor", factor, 2)
        children = factor**coarse.topology.dim
        total = coarse.topology.index_map(coarse.topology.dim).size_global * children
        needed = geometry.cell_count(coarse) * children
        needed *= _BYTES_PER_CELL[coarse.ufl_cell().num_vertices]
        request = f"factor = {factor} makes {total:,} fine cells, which"
        require_memory(coarse.comm, needed, max_memory, request, "Take a smaller factor")
        whole, mine = CoarseMesh.gather(coarse)
        fine, parent = refine(coarse, whole, mine, factor)
        pair = cls.__new__(cls)
        pair._build(coarse, fine, whole, parent, None)
        return pair

    @classmethod
    def overlay(cls, fine: Mesh, cells: Sequence[int]) -> "MeshPair":
        """Lay a grid of boxes over the bounding box of any mesh. Collective.

        A fine cell joins the box that holds its midpoint, and the grid's hats are interpolated at
        the fine nodes. Empty boxes are left out, and a hat that sees only a sliver of the mesh is
        added to a neighbour. Fine cells that are nearly as wide as a box draw a warning.

        Args:
            fine: The fine mesh.
            cells: The number of boxes along each axis, ``(nx, ny[, nz])``.
        """
        geometry.check_mesh("fine", fine)
        comm, d = fine.comm, fine.geometry.dim
        counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells]
        if len(counts) != d:
            raise ValueError(f"cells must have {d} entries for a mesh in {d}D, but is {cells!r}.")
        counts = [checks.integer("Each entry of cells", n, 1) for n in counts]
        if np.prod(counts, dtype=float) > (total := fine.topology.index_map(d).size_global):
            raise ValueError(
                f"cells = {tuple(counts)} asks for more boxes than the mesh has cells ({total}). "
                "Each box should hold many."
            )
        grid = Grid(*geometry.bounding_box(fine), np.array(counts))
        _warn_if_unresolved(fine, grid)
        index, _ = grid.locate(geometry.midpoints(fine)[: geometry.cell_count(fine)])
        box = np.ravel_multi_index(tuple(index.T[::-1]), counts[::-1])
        used = np.flatnonzero(reduce_all(comm, np.bincount(box, minlength=np.prod(counts))))
        corners = grid.corners(np.column_stack(np.unravel_index(used, counts[::-1])[::-1]))
        if d == 1:
            coarse = dmesh.create_interval(comm, counts[0], [grid.lower[0], grid.upper[0]])
        else:
            create = dmesh.create_rectangle if d == 2 else dmesh.create_box
            kind = dmesh.CellType[geometry.BOXES[d - 1]]
            coarse = create(comm, [grid.lower, grid.upper], counts, kind)
        pair = cls.__new__(cls)
        whole = CoarseMesh(grid.vertices(), corners)
        pair._build(coarse, fine, whole, np.searchsorted(used, box), grid)
        return pair

    def _build(
        self, coarse: Mesh, fine: Mesh, whole: CoarseMesh, parent: Ints, grid: Grid | None
    ) -> None:
        self.coarse, self.fine = coarse, fine
        self._whole, self._grid = whole, grid
        self._V = fem.functionspace(fine, ("Lagrange", 1))
        exterior_facets(fine)  # every boundary condition needs the facets
        self._layout = layout = Layout(self._V, parent, len(whole.cells))
        # For each row of the layout: the coarse vertices whose hats reach it, and their values.
        if grid is None:
            self._hats = self._own_hats(check=True)
        else:
            index, reference = grid.locate(layout.points)
            self._hats = (
                grid.corners(index).astype(np.int32),
                hat_values(reference, 2 ** len(grid.shape)),
            )
        self._peak = np.zeros(len(whole.x))
        np.maximum.at(self._peak, self._hats[0].ravel(), self._hats[1].ravel())
        self._peak = reduce_all(fine.comm, self._peak, MPI.MAX)

    def _own_hats(self, check: bool = False) -> tuple[Ints, Floats]:
        """For each row, its own coarse cell's vertices, and that cell's polynomials there."""
        whole, layout = self._whole, self._layout
        cell = layout.per_row(layout.cells)
        reference, outside = pull_back(whole.x, whole.cells, cell, layout.points)
        if check:
            with collective(layout.comm):
                if (outside > REFERENCE_TOLERANCE).any():
                    node = checks.position(layout.points[outside.argmax()])
                    raise ValueError(
                        f"The meshes are not nested: a fine cell with the node {node} crosses a "
                        f"coarse facet. {_OTHERWISE}"
                    )
        return whole.cells.astype(np.int32)[cell], hat_values(
            reference, whole.cells.shape[1], check
        )


def hat_values(reference: Floats, corners: int, inside: bool = True) -> Floats:
    """The hats at reference points, exactly zero on the facets where they should be."""
    if inside and corners > reference.shape[1] + 1:
        nearest = np.round(reference)
        reference = np.where(np.abs(reference - nearest) < REFERENCE_TOLERANCE, nearest, reference)
    weights = corner_weights(reference, corners)
    if inside and corners == reference.shape[1] + 1:
        weights[weights < REFERENCE_TOLERANCE] = 0.0
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _warn_if_unresolved(fine: Mesh, grid: Grid) -> None:
    shares = geometry.cell_widths(fine) / grid.spacing[:, None]
    widest: tuple[float, list[float]] = (0.0, [])
    if shares.size:
        corners = fine.geometry.x[geometry.cell_vertices(fine)[shares.max(axis=0).argmax()]]
        widest = shares.max(), corners.mean(axis=0)[: len(shares)].tolist()
    share, where = max(fine.comm.allgather(widest))
    if share > 0.6:
        fewer = tuple(np.maximum(1, grid.shape * 0.5 / share).astype(int).tolist())
        warnings.warn(
            f"The fine cell at {checks.position(where)} is {share:.2g} times as wide as a box of "
            "the overlay. There the fine nodes cannot tell all hats apart, which costs accuracy. "
            f"Refine the mesh there, or take about cells={fewer}.",
            stacklevel=3,
        )


def _check_straight(name: str, mesh: Mesh) -> None:
    geometry.check_mesh(name, mesh)
    if (degree := mesh.geometry.cmaps[0].degree) > 1:
        raise ValueError(
            f"{name} has curved cells (geometry of degree {degree}), which cannot be nested. "
            "Use MeshPair.overlay(fine, cells)."
        )


def check_pair(pair: object) -> None:
    """Refuse anything but a pair."""
    checks.instance("pair", pair, MeshPair, "a MeshPair, such as MeshPair.refine(coarse, 8)")
