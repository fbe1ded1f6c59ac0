"""The cell of any rank whose midpoint is nearest to a point."""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.parallel import reduce_all

# Without these settings a tree takes longer to build than to use.
_tree = functools.partial(KDTree, balanced_tree=False, compact_nodes=False)


class NearestCells:
    """A search for points that all ranks have. Collective.

    Attributes:
        middle: The midpoints of the owned cells.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.middle = mesh, geometry.midpoints(mesh)[: geometry.cell_count(mesh)]
        self._lower, self._upper = geometry.bounding_box(mesh)

    @functools.cached_property
    def _reach(self) -> float:
        return 2 * float(np.linalg.norm(geometry.mean_widths(self._mesh)))

    @functools.cached_property
    def _everywhere(self) -> KDTree:
        return _tree(self.middle)

    def _within_reach(self, points: Floats) -> Ints:
        """The cells in those boxes of a grid that hold a point, or touch one that does."""
        extent = self._upper - self._lower
        shape = (extent / self._reach).astype(int).clip(1, 2 ** (18 // len(extent)))

        def boxes(x: Floats) -> Ints:
            index = [
                ((x[:, k] - self._lower[k]) * (n / extent[k])).astype(int)
                for k, n in enumerate(shape)
            ]
            return np.asarray(np.ravel_multi_index(index, shape, mode="clip"))

        taken = np.zeros(shape, bool)
        taken.ravel()[boxes(points)] = True
        return np.flatnonzero(maximum_filter(taken, 3).ravel()[boxes(self.middle)])

    def __call__(self, points: Floats) -> tuple[Bools, Ints]:
        """Which points have their nearest cell on this rank, and those cells."""
        comm = self._mesh.comm
        # The nudge settles ties between two cells in the same way on any ranks.
        points = points + 1e-6 * self._reach * np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]]
        # A search far from a rank's cells is slow, so it is left for points that no rank is near.
        near = self._within_reach(points)
        distance, cell = _tree(self.middle[near]).query(points, distance_upper_bound=self._reach)
        cell, least = np.append(near, 0)[cell], reduce_all(comm, distance, MPI.MIN)
        if (far := np.isinf(least)).any():
            distance[far], cell[far] = self._everywhere.query(points[far])
            least[far] = reduce_all(comm, distance[far], MPI.MIN)
        return distance == least, cell[distance == least]
