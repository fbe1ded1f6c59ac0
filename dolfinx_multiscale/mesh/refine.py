"""Uniform refinement by any factor, on all five cell types."""

import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common.arrays import Floats, Ints, lattice, offsets
from dolfinx_multiscale.common.parallel import Route, even_split
from dolfinx_multiscale.mesh.coarse import CoarseMesh, corner_weights


def _reference(d: int, corners: int, factor: int) -> tuple[Floats, Ints]:
    """The refined reference cell: the corners' weights at each node, and each child's nodes."""
    index = lattice([factor] * d)
    if corners == 2**d:
        children = index[:, None] + lattice([2] * d)
    else:
        # Freudenthal's rule: the Kuhn simplices of the grid that lie in x_1 >= ... >= x_d.
        steps = np.eye(d, dtype=int)[list(itertools.permutations(range(d)))]
        paths = np.concatenate([np.zeros((len(steps), 1, d), int), steps.cumsum(axis=1)], axis=1)
        children = (index[:, None, None] + paths).reshape(-1, d + 1, d)
        children = children[(np.diff(children, axis=2) <= 0).all(axis=(1, 2))]
        children = -np.diff(children, axis=2, append=0)
    strides = (factor + 1) ** np.arange(d)
    codes, cells = np.unique(children @ strides, return_inverse=True)
    nodes = codes[:, None] // strides % (factor + 1)
    weights = corner_weights(nodes / factor, corners)
    return np.where(np.abs(weights) < 1e-14, 0.0, weights), cells.reshape(-1, corners)


def _best_order(x: Floats, cells: Ints) -> Ints:
    """Tetrahedra with their vertices ordered so that the inner edges come out shortest."""
    cells = np.sort(cells, axis=1)
    options = cells[:, [[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]]]
    p = x[options]
    diagonal = np.linalg.norm(p[:, :, 0] + p[:, :, 2] - p[:, :, 1] - p[:, :, 3], axis=2)
    # On a tie, this keeps the children of a Kuhn simplex like their parent.
    longest = np.linalg.norm(p - np.roll(p, 1, axis=2), axis=3).max(axis=2)
    return options[np.arange(len(cells)), (diagonal - 1e-6 * longest).argmin(axis=1)]


def _number_nodes(
    cell: basix.CellType, cells: Ints, mine: Ints, weights: Floats
) -> tuple[Ints, int]:
    """Global numbers for the nodes of some coarse cells, without communication; and their count."""
    numbers, total = np.empty((len(mine), len(weights)), np.int64), 0
    for entities in basix.topology(cell):
        vertices = cells[:, entities]
        flat = np.sort(vertices, axis=2).reshape(-1, vertices.shape[2])
        known, entity = np.unique(flat, axis=0, return_inverse=True)
        entity = entity.reshape(vertices.shape[:2])[mine]
        for e, corners in enumerate(entities):
            spanned = np.isin(np.arange(weights.shape[1]), corners)
            inside = np.flatnonzero(((weights > 0) == spanned).all(axis=1))
            # Cells agree on a node's weights, if these are listed by global vertex.
            turns, turn = np.unique(np.argsort(vertices[mine, e]), axis=0, return_inverse=True)
            local = np.round(weights[inside][:, corners], 13)
            ranks = np.array([np.argsort(np.lexsort(local[:, t].T)) for t in turns], dtype=np.int64)
            position = ranks.reshape(len(turns), len(inside))[turn.ravel()]
            numbers[:, inside] = total + entity[:, e, None] * len(inside) + position
        total += len(known) * len(inside)
    return numbers, total


def refine(mesh: Mesh, coarse: CoarseMesh, mine: Ints, factor: int) -> tuple[Mesh, Ints]:
    """The refined mesh, and the coarse cell of each of its owned cells. Collective.

    The children stay on the rank of their parent; ``mine`` are this rank's cells in ``coarse``.
    """
    comm, d, cells = mesh.comm, mesh.geometry.dim, coarse.cells
    if mesh.topology.cell_name() == "tetrahedron":
        cells = _best_order(coarse.x, cells)
    weights, children = _reference(d, cells.shape[1], factor)
    numbers, total = _number_nodes(mesh.basix_cell(), cells, mine, weights)

    # DOLFINx wants the coordinates spread over the ranks in the order of their numbers.
    split = even_split(comm, total)
    x = np.empty((split[comm.rank + 1] - split[comm.rank], d))
    route, place = Route.to_owners(comm, numbers.ravel(), len(x))
    corners = coarse.x[cells[mine]]
    x[place] = route.forward((corners[:, :1] + weights @ (corners - corners[:, :1])).reshape(-1, d))

    topology = numbers[:, children].reshape(-1, cells.shape[1])

    starts = offsets(comm.allgather(len(topology)))
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(d,))
    partitioner = _staying(comm.rank, starts) if comm.size > 1 else None
    fine = dmesh.create_mesh(comm, topology, ufl.Mesh(element), x, partitioner)
    original = fine.topology.original_cell_index[: len(topology)] - starts[comm.rank]
    return fine, mine[original // len(children)]


def _staying(rank: int, starts: Ints) -> Any:
    """A partitioner that moves no cell, with ghosts across facets as DOLFINx has by default."""

    def destinations(comm: Any, parts: int, dual: Any, ghosting: bool) -> Any:
        count, size = starts[rank + 1] - starts[rank], len(starts) - 1
        links = np.flatnonzero((dual.array < starts[rank]) | (dual.array >= starts[rank + 1]))
        cell = np.searchsorted(dual.offsets, links, side="right") - 1
        other = np.searchsorted(starts, dual.array[links], side="right") - 1
        cell, other = np.divmod(np.unique(cell * size + other), size)
        ranks = np.insert(np.full(count, rank, np.int32), cell + 1, other)
        ends = offsets(1 + np.bincount(cell, minlength=count)).astype(np.int32)
        return graph.adjacencylist(ranks, ends)._cpp_object

    return dmesh.create_cell_partitioner(destinations, dmesh.GhostMode.shared_facet, 2)
