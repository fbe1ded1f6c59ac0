"""The coarse hats that a boundary condition leaves, and their numbers."""

import functools
from collections.abc import Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints, offsets
from dolfinx_multiscale.common.parallel import reduce_all
from dolfinx_multiscale.kernels import graphs
from dolfinx_multiscale.kernels.blocks import Lists, from_rows
from dolfinx_multiscale.local.slivers import adopt
from dolfinx_multiscale.mesh.coarse import corner_weights
from dolfinx_multiscale.mesh.fragments import Fragments
from dolfinx_multiscale.mesh.layout import Layout
from dolfinx_multiscale.mesh.periodic import match_faces
from dolfinx_multiscale.mesh.points import REFERENCE_TOLERANCE, pull_back
from dolfinx_multiscale.space.columns import Columns

# A hat of an overlay stands alone if it has this share of a full box's independence.
_SLIVER = 1e-3
# A piece of a hat that stays below this is no side of a crack, if the rest is close by.
_CLIPPED = 0.1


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


def joined_vertices(layout: Layout, axes: Sequence[int]) -> Ints:
    """For each coarse vertex, the one that stands for its periodic images. Collective."""
    whole = layout.coarse
    if not axes:
        return np.arange(len(whole.x))
    vertex = match_faces(whole.x, *geometry.bounding_box(layout.mesh), axes)
    if (np.diff(np.sort(vertex[whole.cells], axis=1), axis=1) == 0).any():
        raise ValueError("A periodic axis needs at least two coarse cells along it.")
    return vertex


class _Pieces:
    """The hats, cut into the connected pieces of their supports. Collective.

    Attributes:
        vertex: The vertex of each piece, ascending. Each vertex has at least one.
        cut: For each piece, whether its vertex has others.
    """

    def __init__(self, fragments: Fragments, vertices: Ints, values: Floats) -> None:
        self._part, comm = fragments.part, fragments.layout.comm
        self._count = count = len(fragments.layout.coarse.x)
        keys = np.unique(graphs.meetings(fragments.of_row, vertices, values, count))
        self._present, self._piece, self.vertex = fragments.pieces(keys, count)
        self._keys = self._present.owners() * count + self._present.data
        self._renumber(np.arange(len(self.vertex)))
        if self.cut.any():
            peak = np.zeros(len(self.vertex))
            piece = self.find(fragments.of_row, vertices)
            np.maximum.at(peak, piece[values != 0], values[values != 0])
            self._rejoin(np.round(reduce_all(comm, peak, MPI.MAX), 9))

    def _renumber(self, leader: Ints) -> None:
        """Join each piece to its leader, and give a piece to each vertex that has none."""
        size, unused = len(leader) + 1, np.setdiff1d(np.arange(self._count), self.vertex)
        names = np.concatenate([self.vertex * size + leader, unused * size])
        names, piece = np.unique(names, return_inverse=True)
        self._piece, self.vertex = piece[self._piece], names // size
        self.cut: Bools = np.bincount(self.vertex)[self.vertex] > 1

    def _rejoin(self, peak: Floats) -> None:
        """Leave a hat whole where a pore only clips a corner off its support."""
        leader, minor = np.arange(len(peak)), np.flatnonzero(self.cut & (peak < _CLIPPED))
        around = Lists.of_rows(self.linked(minor)[1])
        for i, piece in enumerate(minor):
            others = around.get(i)[self.vertex[around.get(i)] == self.vertex[piece]]
            leader[piece] = others[peak[others].argmax()]
        pairs = np.column_stack([np.arange(len(peak)), leader]).astype(np.int32)
        self._renumber(graphs.components(pairs, len(peak)))

    def linked(self, pieces: Ints) -> tuple[sp.csr_array, sp.csr_array]:
        """For some pieces: those that overlap them, and those that overlap these in turn."""
        on = Lists(self._piece, self._present.start).incidence(len(self.vertex))
        under = sp.csr_array(on.T)
        overlapping = under[pieces] @ on
        return overlapping, overlapping @ under @ on

    def find(self, fragment: Ints, vertices: Ints) -> Ints:
        """The pieces of some vertices, a row of them for each of some fragments.

        Off its support a hat is found by its first piece in that part of the mesh, or is -1.
        """
        if not (self.cut.any() or self._part.any()):
            return vertices
        found = np.full(vertices.shape, -1, np.int32)
        in_part = self._part[self._present.owners()] * self._count + self._present.data
        for keys, where in ((in_part, self._part[fragment]), (self._keys, fragment)):
            known, first = np.unique(keys, return_index=True)
            asked = where[:, None] * self._count + vertices
            place = np.searchsorted(known, asked).clip(max=len(known) - 1)
            found = np.where(known[place] == asked, self._piece[first][place], found)
        return found.astype(np.int32)


class Hats:
    """The coarse hats, with periodic images joined, and zero in the ``fixed`` rows. Collective.

    A *unit* is one component of one connected piece of a hat, so nothing reaches across a crack. A
    unit whose peak is in a fixed row is dropped. On nested meshes those are the hats of the
    Dirichlet vertices.

    Attributes:
        rows: The result of :func:`hat_rows`.
        units: For each row, the units in place of those vertices.
        vertex: For each coarse vertex, the one that stands for its periodic images.
        number: For each unit, the number of the hat that it is part of, or -1. A unit that is
            shared out among several has a number beyond ``count``.
        count: The number of hats.
        points: The vertex of each hat.
        doubtful: Whether the hats may be linearly dependent.
    """

    def __init__(self, fragments: Fragments, fixed: Bools, axes: Sequence[int]) -> None:
        self._layout = layout = fragments.layout
        self._fragments, self._fixed, self.vertex = fragments, fixed, joined_vertices(layout, axes)
        self.rows = vertices, values = hat_rows(layout)
        self._pieces = _Pieces(fragments, self._joined(vertices), values)
        self.units = self._units(vertices)
        x = np.repeat(layout.coarse.x[self._pieces.vertex], layout.components, axis=0)
        self._size, self.doubtful = len(x), bool(self._pieces.cut.any())
        self._peak = self._peaks(slice(None))
        self._hosting = alive = (self._peak > 0) & ~self._peaks_in(fixed)
        shares = sp.eye_array(len(x), format="csr")[:, alive]
        if layout.grid is not None:
            self._hosting, shares = self._hosts(
                (x - layout.grid.lower) / layout.grid.spacing, alive
            )
        self.count, self.points = shares.shape[1], x[self._hosting]
        hosts = np.diff(shares.indptr)
        # One more entry, for the unit -1.
        self.number = np.full(len(x) + 1, -1, np.int32)
        self.number[:-1][hosts == 1] = shares.indices[shares.indptr[:-1][hosts == 1]]
        self.number[:-1][hosts > 1] = self.count + np.arange(np.count_nonzero(hosts > 1))
        self._shares = sp.vstack([sp.eye_array(self.count), shares[hosts > 1]], "csr")

    def _joined(self, vertices: Ints) -> Ints:
        same = (self.vertex == np.arange(len(self.vertex))).all()
        return np.asarray(vertices if same else self.vertex[vertices], np.int32)

    def _units(self, vertices: Ints) -> Ints:
        piece, n = (
            self._pieces.find(self._fragments.of_row, self._joined(vertices)),
            self._layout.components,
        )
        if n == 1:
            return piece
        return np.where(
            piece < 0, -1, piece * n + np.arange(len(piece), dtype=np.int32)[:, None] % n
        )

    def _peaks(self, rows: Bools | slice) -> Floats:
        peak = np.zeros(self._size)
        np.maximum.at(peak, self.units[rows].ravel(), self.rows[1][rows].ravel())
        return reduce_all(self._layout.comm, peak, MPI.MAX)

    def _peaks_in(self, rows: Bools) -> Bools:
        peak = self._peaks(rows)
        return (peak > 0) & (peak >= self._peak * (1 - 1e-9))

    def on(self, rows: Bools) -> Ints:
        """The numbers of the hats that are largest in one of these rows. Collective."""
        return np.flatnonzero(self._peaks_in(rows)[self._hosting])

    def blocks(self, rows: tuple[Ints, Floats] | None = None, only: Ints | None = None) -> Columns:
        """The hats by coarse cell.

        Args:
            rows: Other vertices and values for each row, in place of the hats' own.
            only: The ascending numbers of the hats to keep, which are numbered anew.
        """
        vertices, values = rows or self.rows
        units = self.units if vertices is self.rows[0] else self._units(vertices)
        number, shares = self.number, self._shares
        if only is not None:
            shares = shares[:, only]
        if plain := shares.shape[0] == self.count:
            renumber = np.full(self.count + 1, -1, np.int32)
            renumber[slice(-1) if only is None else only] = np.arange(shares.shape[1])
            number = renumber[number]
        functions = number.take(units)
        functions[self._fixed] = -1
        found = from_rows(self._layout.elements.row_start, functions, values, shares.shape[0])
        return Columns(*found) if plain else Columns(*found).combined(shares)

    @functools.cached_property
    def groups(self) -> tuple[Ints | slice, Ints, Ints]:
        """The rows of each coarse cell, parted by component and by the sides of a crack.

        Gives the rows in the order of their groups, the size of each group, and its first row.
        """
        layout, fragment, n = self._layout, self._fragments.of_row, self._layout.components
        if n == 1 and not (self._pieces.cut.any() or self._fragments.part.any()):
            return slice(None), layout.sizes, layout.elements.row_start[:-1]
        own, fragment = np.unique(fragment, return_inverse=True)
        cell = np.searchsorted(self._fragments.start, own, side="right") - 1
        corners = self._pieces.find(own, self._joined(layout.coarse.cells[cell]))
        side = np.unique(np.column_stack([cell, corners]), axis=0, return_inverse=True)[1].ravel()
        group = side[fragment] * n + np.arange(len(fragment)) % n
        order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
        return order, sizes, order[offsets(sizes)[:-1]]

    def _hosts(self, x: Floats, alive: Bools) -> tuple[Bools, sp.csr_array]:
        """The units that stand alone, since they see more than a sliver, and the shares of all."""
        layout, (vertices, values), n = self._layout, self.rows, self._layout.components
        (order, sizes, first), size = self.groups, values.shape[1]
        # A hat that is independent of the others within one box is so on the whole mesh.
        own = layout.per_row(layout.coarse.cells[layout.cells].astype(np.int32))
        corners, inside = self._units(own)[first], (vertices[:, 0] == own[:, 0]) & ~self._fixed
        values = (values * inside[:, None] * alive[self.units])[order]
        gram = np.array([values[a:b].T @ values[a:b] for a, b in pairwise(offsets(sizes))])
        nodes = layout.per_row(layout.sizes // n)[first]
        gram = gram.reshape(-1, size, size) / nodes[:, None, None] + 1e-12 * np.eye(size)
        strength = np.zeros(len(alive) + 1)
        np.maximum.at(strength, corners, 1 / np.linalg.inv(gram).diagonal(axis1=1, axis2=2))
        strong = reduce_all(layout.comm, strength[:-1], MPI.MAX) > _SLIVER / size**2
        # So is one that outweighs all others at some node.
        sure = alive & (strong | (self._peak > 0.55))

        weak = np.flatnonzero(alive & ~sure)
        weak = weak[np.argsort(-np.round(self._peak[weak], 9), kind="stable")]
        near, further = self._pieces.linked(weak // n)
        if n == 1:
            # Two steps could lead round the tip of a crack.
            further = near + further.multiply(~self._pieces.cut).tocsr()
            further.eliminate_zeros()
        linked = Lists.of_rows(further)
        linked = Lists(linked.data * n + weak[linked.owners()] % n, linked.start)
        self.doubtful |= n > 1 and len(weak) > 0
        return adopt(x, sure, weak, linked, linear=n > 1)
