"""The values and gradients of a Function at points of another mesh, or of none."""

import math
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.mesh import points as located
from dolfinx_multiscale.model.fields import set_to_means

# A point between cells is looked up a hair's breadth this way, so that it falls to the same cell
# in every partition.
_NUDGE = 1e-7 / np.sqrt([2.0, 7.0, 17.0])


def check_nodal(name: str, function: fem.Function) -> None:
    """Refuse a Function that has no plain values between its nodes."""
    V = function.function_space
    element = V.ufl_element()
    plain = not (element.is_quadrature or element.is_mixed) and element.family_name == "P"
    if not plain or V.dofmap.bs != math.prod(function.ufl_shape):
        raise TypeError(
            f"{name} must be in a Lagrange or DG space without symmetry=, but has the element "
            f"{element}. Interpolate it into one."
        )


class Nearby:
    """A copy of those cells of a Function that lie near some points, from whichever rank.

    Making it is collective; using it is not.

    Args:
        name: The Function's name in messages.
        function: The Function.
        points: This rank's points, or just two corners of a box that holds them.
    """

    def __init__(self, name: str, function: fem.Function, points: Floats) -> None:
        check_nodal(name, function)
        V, mesh = function.function_space, function.function_space.mesh
        self._name, self._shape, self._element = name, function.ufl_shape, V.element.basix_element
        self._simplex, d = mesh.topology.cell_name() in geometry.SIMPLICES, mesh.geometry.dim
        if points.shape[1] != d:
            raise ValueError(f"{name} is on a mesh in {d}D, but is needed in {points.shape[1]}D.")
        count = geometry.cell_count(mesh)
        self._function, self._mesh = function, mesh
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]
        low, high = nodes.min(axis=1)[:, :d], nodes.max(axis=1)[:, :d]
        size = (high - low).max(axis=1, keepdims=True)
        self._nudge = _NUDGE[:d] * min(mesh.comm.allgather(size.min(initial=np.inf)))
        self._box = geometry.bounding_box(mesh)
        # Points beyond the mesh need the cells at its rim.
        inside = points.clip(*self._box)
        box = inside.min(axis=0, initial=np.inf), inside.max(axis=0, initial=-np.inf)
        self._sent = [
            np.flatnonzero(((high + size >= lower) & (low - size <= upper)).all(axis=1))
            for lower, upper in mesh.comm.allgather(box)
        ]
        self._nodes, self._values = self._fetched(nodes), self._current()
        self.corners = np.ascontiguousarray(self._nodes[:, : mesh.ufl_cell().num_vertices])
        self._x = self.corners.reshape(-1, 3)
        self._cells = np.arange(len(self._x), dtype=np.int32).reshape(self.corners.shape[:2])

    def _fetched(self, by_cell: Floats) -> Floats:
        parcels, comm = [by_cell[cells] for cells in self._sent], self._mesh.comm
        return np.concatenate(comm.alltoall(parcels) if comm.size > 1 else parcels)

    def _current(self) -> Floats:
        dofmap, count = self._function.function_space.dofmap, geometry.cell_count(self._mesh)
        return self._fetched(self._function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:count]])

    def _pull_back(self, cells: Ints, points: Floats) -> tuple[Floats, Floats]:
        if self._nodes.shape == self.corners.shape:
            return located.pull_back(self._x, self._cells, cells, points)
        return located.pull_back_curved(self._mesh, self._nodes[cells], points)

    def _least_outside(self, points: Floats) -> Ints:
        """For each point the cell that holds it, or else the near one that most nearly does."""
        points, d = points + self._nudge, points.shape[1]
        cells = located.locate(self._x, self._cells, points)[0].clip(0)
        lost = np.flatnonzero(~(self._pull_back(cells, points)[1] <= located.REFERENCE_TOLERANCE))
        if len(lost):
            tree = KDTree(self.corners.mean(axis=1)[:, :d])
            near = tree.query(points[lost], np.arange(min(3**d, len(self._cells))) + 1)[1]
            straight = located.locate(self._x, self._cells, points[lost], 0.5)[0].clip(0)
            near = np.column_stack([near, straight])
            outside = self._pull_back(near.ravel(), np.repeat(points[lost], near.shape[1], 0))[1]
            cells[lost] = near[np.arange(len(lost)), outside.reshape(near.shape).argmin(axis=1)]
        return cells

    def follower(self, points: Floats, strict: str) -> Callable[[], Floats]:
        """A collective callable for the Function's values at points, as they are at each call.

        Up to a cell's width outside the mesh, the nearest cell's polynomial is continued. Points
        further out are an error, in which ``strict`` names them.
        """
        cells: Ints = np.zeros(0, np.int64)
        weights = np.zeros((0, self._element.dim))
        if len(points) and not len(self._cells):
            raise self._outside(strict, points[0])
        if len(points):
            cells = self._least_outside(points)
            reference, outside = self._pull_back(cells, points)
            if not (outside <= 1).all():
                raise self._outside(strict, points[(outside <= 1).argmin()])
            weights = self._element.tabulate(0, reference)[0, :, :, 0]
        return lambda: np.einsum("pn,pnc->pc", weights, self._current()[cells])

    def _outside(self, name: str, point: Floats) -> ValueError:
        return ValueError(
            f"{name} must lie within the mesh of {self._name}, but the point "
            f"{checks.position(point)} is outside it."
        )

    def locate(self, points: Floats, strict: str | None = None) -> tuple[Ints, Floats]:
        """For each point a cell, and its reference coordinates there.

        The nearest cell stands in where a point is outside the mesh. With ``strict``, the name of
        the points, one that is far outside is an error.
        """
        cells, _, outside = located.locate(self._x, self._cells, points + self._nudge)
        lost = np.flatnonzero(outside > located.REFERENCE_TOLERANCE)
        d = points.shape[1]
        if self._nodes.shape != self.corners.shape and len(self._cells) and len(points):
            cells = self._least_outside(points)
        elif len(lost) and len(self._cells):
            cells[lost] = KDTree(self.corners.mean(axis=1)[:, :d]).query(points[lost])[1]
        far = lost
        if len(self._cells) or not len(points):
            reference, outside = self._pull_back(cells, points)
            # Two meshes of one curved domain differ by a part of a cell, but not beyond its box.
            slack = 1e3 * geometry.tolerance(*self._box) + 0.01 * np.ptp(self._box, axis=0)
            beyond = (np.abs(points - points.clip(*self._box)) > slack).any(axis=1)
            far = np.flatnonzero(~(outside <= 0.5) | beyond) if strict else lost[:0]
        if len(far):
            raise self._outside(strict or "A sampling domain", points[far[0]])
        reference = np.nan_to_num(reference).clip(0, 1)
        if self._simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        return cells, reference

    def __call__(self, points: Floats, strict: str | None = None) -> Floats:
        """The values at points, as ``(point, *shape)``."""
        if len(points) == 0:
            return np.zeros((0, *self._shape))
        cells, reference = self.locate(points, strict)
        weights = self._element.tabulate(0, reference)[0, :, :, 0]
        return np.einsum("pn,pnc->pc", weights, self._values[cells]).reshape(-1, *self._shape)


def smooth_gradient(u: fem.Function, options: Options) -> fem.Function:
    """The gradient of a Function, made continuous by its mean at each node. Collective."""
    mesh = u.function_space.mesh
    degree = max(u.function_space.ufl_element().embedded_superdegree, 1)
    W = fem.functionspace(mesh, ("Lagrange", degree, (*u.ufl_shape, mesh.geometry.dim)))
    gradient = fem.Function(W)
    set_to_means(gradient, ufl.grad(u), options)
    return gradient
