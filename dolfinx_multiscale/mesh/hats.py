"""The coarse hats that a boundary condition leaves, and their numbers."""

from collections.abc import Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.parallel import reduce_all
from dolfinx_multiscale.kernels.blocks import Blocks, Lists, from_rows
from dolfinx_multiscale.mesh.coarse import Grid, corner_weights
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.mesh.periodic import match_faces
from dolfinx_multiscale.mesh.points import REFERENCE_TOLERANCE, pull_back

# A hat of an overlay stands alone if it has this share of a full box's independence.
_SLIVER = 1e-3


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


def cell_polynomials(layout: Layout) -> tuple[Ints, Floats]:
    """For each row, its own coarse cell's vertices, and that cell's polynomials there."""
    coarse, cell = layout.coarse, layout.per_row(layout.cells)
    reference, _ = pull_back(coarse.x, coarse.cells, cell, layout.points)
    values = hat_values(reference, coarse.cells.shape[1], layout.grid is None)
    return coarse.cells.astype(np.int32)[cell], values


def hat_rows(layout: Layout) -> tuple[Ints, Floats]:
    """For each row, the coarse vertices whose hats reach it, and their values."""
    if layout.grid is None:
        return cell_polynomials(layout)
    index, reference = layout.grid.locate(layout.points)
    return layout.grid.corners(index).astype(np.int32), hat_values(reference, 2 ** index.shape[1])


class Hats:
    """The coarse hats, with periodic images joined, and zero in the ``fixed`` rows. Collective.

    A hat whose peak is in a fixed row is dropped. On nested meshes those are the hats of the
    Dirichlet vertices.

    Attributes:
        rows: The result of :func:`hat_rows`.
        vertex: For each coarse vertex, the one that stands for its periodic images.
        number: For each coarse vertex, the number of the hat that it is part of, or -1.
        count: The number of hats.
        points: The vertex of each hat.
    """

    def __init__(self, layout: Layout, fixed: Bools, axes: Sequence[int]) -> None:
        self._layout, self._fixed, whole = layout, fixed, layout.coarse
        self.rows = vertices, values = hat_rows(layout)
        self.vertex: Ints = np.arange(len(whole.x))
        if axes:
            self.vertex = match_faces(whole.x, *geometry.bounding_box(layout.mesh), axes)
            if (np.diff(np.sort(self.vertex[whole.cells], axis=1), axis=1) == 0).any():
                raise ValueError("A periodic axis needs at least two coarse cells along it.")
        self._peak = np.zeros(len(whole.x))
        np.maximum.at(self._peak, self.vertex[vertices].ravel(), values.ravel())
        self._peak = reduce_all(layout.comm, self._peak, MPI.MAX)
        alive = (self._peak > 0) & ~self.peaks_in(fixed)
        host = np.where(alive, np.arange(len(alive)), -1)
        if layout.grid is not None:
            host = self._hosts(layout.grid, alive)
        self._hosting = host == np.arange(len(host))
        self.number = np.where(host >= 0, (np.cumsum(self._hosting) - 1)[host], -1)[self.vertex]
        self.count, self.points = int(self._hosting.sum()), whole.x[self._hosting]

    def peaks_in(self, rows: Bools) -> Bools:
        """For each coarse vertex, whether its hat is largest in one of these rows. Collective."""
        vertices, values = self.rows
        peak = np.zeros(len(self.vertex))
        np.maximum.at(peak, self.vertex[vertices[rows]].ravel(), values[rows].ravel())
        peak = reduce_all(self._layout.mesh.comm, peak, MPI.MAX)
        return (peak > 0) & (peak >= self._peak * (1 - 1e-9))

    def on(self, rows: Bools) -> Ints:
        """The numbers of the hats that are largest in one of these rows. Collective."""
        return np.flatnonzero(self.peaks_in(rows)[self._hosting])

    def blocks(
        self, rows: tuple[Ints, Floats] | None = None, renumber: Ints | None = None
    ) -> tuple[Lists, Blocks]:
        """The hats by coarse cell.

        Args:
            rows: Other vertices and values for each row, in place of the hats' own.
            renumber: A new number for each hat, or -1 to leave it out.
        """
        vertices, values = rows or self.rows
        number = self.number if renumber is None else np.append(renumber, -1)[self.number]
        functions = number.astype(np.int32).take(vertices)
        functions[self._fixed] = -1
        return from_rows(self._layout.elements.row_start, functions, values, self.count)

    def _hosts(self, grid: Grid, alive: Bools) -> Ints:
        """For each vertex, the one that its hat is added to: itself, unless it sees a sliver."""
        layout, whole = self._layout, self._layout.coarse
        vertices, values = self.rows
        corners = self.vertex[whole.cells[layout.cells]]
        # A hat that is independent of the others within one box is so on the whole mesh.
        inside = (vertices[:, 0] == layout.per_row(whole.cells[layout.cells, 0])) & ~self._fixed
        values = values * inside[:, None] * layout.per_row(alive[corners])
        start, size = layout.elements.row_start, corners.shape[1]
        gram = np.array([values[a:b].T @ values[a:b] for a, b in pairwise(start)])
        gram = gram.reshape(-1, size, size) / layout.sizes[:, None, None] + 1e-12 * np.eye(size)
        strength = np.zeros(len(alive))
        np.maximum.at(strength, corners, 1 / np.linalg.inv(gram).diagonal(axis1=1, axis2=2))
        strong = reduce_all(layout.comm, strength, MPI.MAX) > _SLIVER / size**2
        # So is one that outweighs all others at some node.
        hosting = alive & (strong | (self._peak > 0.55))

        x = (whole.x - grid.lower) / grid.spacing
        weak = np.flatnonzero(alive & ~hosting)
        weak = weak[np.argsort(-np.round(self._peak[weak], 9), kind="stable")]
        for v, near in zip(weak, KDTree(x).query_ball_point(x[weak], 1.1, p=np.inf)):
            hosting[v] = not hosting[near].any()
        host = np.full(len(alive), -1)
        if hosting.any():
            host[alive] = np.flatnonzero(hosting)[geometry.nearest_on_grid(x[hosting], x[alive])[1]]
        return host
