"""The load of a field, integrated over the cells where it counts.

Every point of the rule is looked at, so no narrow bump is missed. What is saved is the assembly.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from ufl.core.expr import Expr

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Floats, Ints, unrolled
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.model.boundary import facet_cells
from dolfinx_multiscale.model.fields import Quadrature
from dolfinx_multiscale.model.values import call_field, check_shape

#: Some cells, and something for the points in each.
type Chunk = tuple[Ints, Floats]

# A cell is left out where a field is below this share of its largest value.
_NEGLIGIBLE = 1e-16
# So many points stay in the cache while a callable works on them.
_POINTS = 1 << 14


class Integrator:
    """Fields times the test functions of a Lagrange space, by owned dof. Calls are collective."""

    def __init__(self, V: fem.FunctionSpace, rule: Quadrature) -> None:
        self._V, self._mesh, self._rule = V, V.mesh, rule

    def of_callable(self, f: Callable[..., Any]) -> Floats:
        """The load of a NumPy callable."""
        with collective(self._mesh.comm):
            found = self._in_chunks(f) if len(self._chunks) > 1 else None
            if found is None:
                whole = [tuple(map(np.hstack, zip(*self._chunks)))] if self._chunks else []
                found = _significant((cells, self._call(f, x)) for cells, x in whole)
        return self._over_cells(found)

    def of_expression(self, value: Expr) -> Floats:
        """The load of a UFL expression."""
        element = value.ufl_element() if isinstance(value, fem.Function) else None
        nodal = element is not None and not element.is_quadrature and element.embedded_superdegree
        samples = self._on_support(value) if nodal else self._rule.samples(value)
        return self._over_cells(_significant(samples))

    def on_facets(self, f: Callable[..., Any], facets: Ints) -> Floats:
        """The load of a NumPy callable on boundary facets."""
        mesh, d, kind = self._mesh, self._mesh.topology.dim, self._mesh.basix_cell()
        mesh.topology.create_connectivity(d, d - 1)
        corners, cells = basix.topology(kind)[d - 1], facet_cells(mesh, facets)
        around = mesh.topology.connectivity(d, d - 1).array.reshape(-1, len(corners))[cells]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if d > 1:
            side = basix.cell.subentity_types(kind)[d - 1][0]
            points, weights = basix.make_quadrature(side, self._rule.degree)
        vector = self._vector()
        with collective(mesh.comm):
            for k, vertices in enumerate(basix.geometry(kind)[corners]):
                if len(chosen := cells[around[:, k] == facets]):
                    edges = vertices[1:d] - vertices[0]
                    reference = vertices[0] + points @ edges
                    values = self._call(f, self._physical(reference, chosen))
                    tangents = self._jacobians(reference, chosen) @ edges.T
                    areas = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents))
                    self._add(vector, (chosen, values), reference, areas * weights)
        return self._owned(vector)

    @functools.cached_property
    def _chunks(self) -> list[Chunk]:
        """The owned cells, with their points of the rule."""
        points, cells = self._rule.points, np.arange(geometry.cell_count(self._mesh))
        return [(part, self._physical(points, part)) for part in _split(cells, len(points))]

    def _in_chunks(self, f: Callable[..., Any]) -> list[Chunk] | None:
        """Several times faster than in one call; ``None`` if ``f`` is not pointwise."""
        peaks = []

        def sample(cells: Ints, x: Floats) -> Chunk:
            values = self._call(f, x.copy())
            peak = np.unravel_index(values.argmax(), values.shape)[0]
            peaks.append((x[:, peak], values[peak].copy()))
            return cells, values

        try:
            found = _significant(sample(*chunk) for chunk in self._chunks)
            # A callable that looks at all its points together gives these other values now.
            x, before = map(np.array, zip(*peaks))
            change = np.abs(self._call(f, x.T.copy()) - before).max()
        except (ValueError, IndexError):
            return None
        return found if change <= 1e-12 * np.abs(before).max() else None

    def _on_support(self, function: fem.Function) -> Iterator[Chunk]:
        """A Function vanishes on a cell where its dofs do."""
        dofmap, mesh, rule = function.function_space.dofmap, self._mesh, self._rule
        sizes = np.abs(function.x.array)
        alive = ~(sizes < _NEGLIGIBLE * sizes.max(initial=0, where=sizes < np.inf))
        touched = alive.reshape(-1, dofmap.bs).any(axis=1)[dofmap.list[: geometry.cell_count(mesh)]]
        expression = rule.options.expression(function, mesh, rule.points)
        parts = _split(_rows_with_any(touched).astype(np.int32), len(rule.points))
        return ((part, expression.eval(mesh, part)) for part in parts)

    def _over_cells(self, found: list[Chunk]) -> Floats:
        rule, vector = self._rule, self._vector()
        for first in range(0, len(found), 16):
            cells, values = map(np.concatenate, zip(*found[first : first + 16]))
            chunk = cells, values
            volumes = np.abs(_determinants(self._jacobians(rule.points, chunk[0])))
            self._add(vector, chunk, rule.points, volumes * rule.weights)
        return self._owned(vector)

    def _physical(self, reference: Floats, cells: Ints) -> Floats:
        x = geometry.push_forward(self._mesh, reference, cells)
        return np.ascontiguousarray(x.reshape(-1, 3).T)

    def _jacobians(self, reference: Floats, cells: Ints) -> Floats:
        """By cell, point, axis and reference axis."""
        mesh = self._mesh
        slopes = geometry.coordinate_element(mesh).tabulate(1, reference)[1:, :, :, 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
        return np.tensordot(nodes - nodes[:, :1], slopes, (1, 2)).transpose(0, 3, 1, 2)

    def _call(self, f: Callable[..., Any], x: Floats) -> Floats:
        d, shape = self._mesh.geometry.dim, tuple(self._V.value_shape)
        values = call_field("source", f, x, d, shape=shape)
        check_shape("source", values.shape[1:], d, False, shape)
        return values

    def _vector(self) -> la.Vector:
        return la.vector(self._V.dofmap.index_map, self._V.dofmap.bs)

    def _add(self, vector: la.Vector, chunk: Chunk, reference: Floats, weights: Floats) -> None:
        (cells, values), dofmap = chunk, self._V.dofmap
        tests = self._V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        # The caller reports what is not finite.
        with np.errstate(invalid="ignore"):
            weighted = values.reshape(len(cells), -1, dofmap.bs) * weights[:, :, None]
            local = np.tensordot(weighted, tests, (1, 0)).swapaxes(1, 2)
            np.add.at(vector.array, unrolled(dofmap.list[cells], dofmap.bs).ravel(), local.ravel())

    def _owned(self, vector: la.Vector) -> Floats:
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def _split(cells: Ints, points: int) -> list[Ints]:
    size = _POINTS // points + 1
    return [cells[first : first + size] for first in range(0, len(cells), size)]


def _rows_with_any(marked: Any) -> Ints:
    rows = np.flatnonzero(marked) // marked.shape[1]
    return rows[np.diff(rows, prepend=-1) > 0]


def _determinants(j: Floats) -> Floats:
    """Of many small matrices, for which LAPACK is slow."""
    if j.shape[-1] == 3:
        return np.einsum("...i,...i", j[..., 0], np.cross(j[..., 1], j[..., 2]))
    if j.shape[-1] == 2:
        return j[..., 0, 0] * j[..., 1, 1] - j[..., 0, 1] * j[..., 1, 0]
    return j[..., 0, 0]


def _significant(chunks: Iterable[Chunk]) -> list[Chunk]:
    """Chunks of values without the cells where they are negligible. What is not finite stays."""
    kept, top = [], 0.0
    for cells, values in chunks:
        largest = max(values.max(), -values.min())
        if not largest <= _NEGLIGIBLE * top:
            kept.append((cells, np.array(values).reshape(len(cells), -1), largest))
            top = max(top, largest) if math.isfinite(largest) else top
    found = []
    for cells, values, largest in kept:
        if not largest <= _NEGLIGIBLE * top:
            alive = _rows_with_any(~(np.abs(values) <= _NEGLIGIBLE * top))
            found.append((cells[alive], values[alive]))
    return found
