"""A coarse and a fine mesh."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.memory import require_memory
from dolfinx_multiscale.common.parallel import collective, reduce_all
from dolfinx_multiscale.mesh.coarse import CoarseMesh, Grid, volumes
from dolfinx_multiscale.mesh.partition import Partition
from dolfinx_multiscale.mesh.points import REFERENCE_TOLERANCE, locate, pull_back
from dolfinx_multiscale.mesh.refine import refine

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
        self._hold(coarse, Partition(fine, whole, parent, None))
        _check_nested(self._partition)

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
        agree(coarse.comm, factor=factor, max_memory=max_memory)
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
        pair._hold(coarse, Partition(fine, whole, parent, None))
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
        agree(comm, cells=cells)
        counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells]
        if len(counts) != d:
            raise ValueError(f"cells must have {d} entries for a mesh in {d}D, but is {cells!r}.")
        counts = [checks.integer("Each entry of cells", n, 1) for n in counts]
        if np.prod(counts, dtype=float) > (total := fine.topology.index_map(d).size_global):
            raise ValueError(
                f"cells = {tuple(counts)} asks for more boxes than the mesh has cells ({total}). "
                "Each box should hold many."
            )
        partition = Partition.boxes(fine, counts)
        grid = Grid(*geometry.bounding_box(fine), np.array(counts))
        _warn_if_unresolved(fine, grid)
        if d == 1:
            coarse = dmesh.create_interval(comm, counts[0], [grid.lower[0], grid.upper[0]])
        else:
            create = dmesh.create_rectangle if d == 2 else dmesh.create_box
            kind = dmesh.CellType[geometry.BOXES[d - 1]]
            coarse = create(comm, [grid.lower, grid.upper], counts, kind)
        pair = cls.__new__(cls)
        pair._hold(coarse, partition)
        return pair

    def _hold(self, coarse: Mesh, partition: Partition) -> None:
        self.coarse, self.fine, self._partition = coarse, partition.mesh, partition


def partition_of(pair: MeshPair) -> Partition:
    """What the package works with in place of a pair; anything else is refused. Collective."""
    checks.instance("pair", pair, MeshPair, "a MeshPair, such as MeshPair.refine(coarse, 8)")
    pair._partition.check_unmoved()
    return pair._partition


def _check_nested(partition: Partition) -> None:
    fine, coarse = partition.mesh, partition.coarse
    vertices = geometry.cell_vertices(fine)[: len(partition.parent)]
    with collective(fine.comm):
        for column in vertices.T:
            x = fine.geometry.x[column, : fine.geometry.dim]
            outside = pull_back(coarse.x, coarse.cells, partition.parent, x)[1]
            if (outside > REFERENCE_TOLERANCE).any():
                raise ValueError(
                    "The meshes are not nested: a fine cell with the node "
                    f"{checks.position(x[outside.argmax()])} crosses a coarse facet. {_OTHERWISE}"
                )


def _warn_if_unresolved(fine: Mesh, grid: Grid) -> None:
    shares = geometry.cell_widths(fine) / grid.spacing[:, None]
    widest: tuple[float, list[float]] = (0.0, [])
    if shares.size:
        corners = fine.geometry.x[geometry.cell_vertices(fine)[shares.max(axis=0).argmax()]]
        widest = shares.max(), corners.mean(axis=0)[: len(shares)].tolist()
    share, where = max(fine.comm.allgather(widest))
    if share > 0.6:
        fewer = tuple((grid.shape * 0.5 / share).astype(int).tolist())
        # With u = 0 all round, a single box along an axis leaves no hat.
        advice = f", or take about cells={fewer}" if min(fewer) > 1 else ", or use fem_space"
        warnings.warn(
            f"The fine cell at {checks.position(where)} is {share:.2g} times as wide as a box of "
            "the overlay. There the fine nodes cannot tell all hats apart, which costs accuracy. "
            f"Refine the mesh there{advice}.",
            stacklevel=3,
        )


def _check_straight(name: str, mesh: Mesh) -> None:
    geometry.check_mesh(name, mesh)
    if (degree := mesh.geometry.cmaps[0].degree) > 1:
        raise ValueError(
            f"{name} has curved cells (geometry of degree {degree}), which cannot be nested. "
            "Use MeshPair.overlay(fine, cells)."
        )
