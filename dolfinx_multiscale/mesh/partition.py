"""The fine cells of a mesh, grouped into coarse cells."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import geometry
from dolfinx_multiscale.common.arrays import Ints
from dolfinx_multiscale.common.parallel import reduce_all
from dolfinx_multiscale.mesh.coarse import CoarseMesh, Grid
from dolfinx_multiscale.mesh.layout import Layout


class Partition:
    """A fine mesh and the coarse cell of each of its cells. It knows no function space.

    Attributes:
        mesh: The fine mesh.
        coarse: The coarse mesh, as every rank knows it.
        parent: The coarse cell of each owned fine cell.
        grid: The boxes of an overlay, or ``None`` for nested meshes.
    """

    def __init__(self, mesh: Mesh, coarse: CoarseMesh, parent: Ints, grid: Grid | None) -> None:
        self.mesh, self.coarse, self.parent, self.grid = mesh, coarse, parent, grid
        self._x = mesh.geometry.x.copy()
        self._spaces: dict[tuple[int, tuple[int, ...]], fem.FunctionSpace] = {}
        self._layouts: list[Layout] = []

    @classmethod
    def boxes(cls, mesh: Mesh, counts: Sequence[int]) -> "Partition":
        """By a grid over the bounding box, without its empty boxes. Collective."""
        grid = Grid(*geometry.bounding_box(mesh), np.array(counts))
        index, _ = grid.locate(geometry.midpoints(mesh)[: geometry.cell_count(mesh)])
        box = np.ravel_multi_index(tuple(index.T[::-1]), counts[::-1])
        used = np.flatnonzero(reduce_all(mesh.comm, np.bincount(box, minlength=np.prod(counts))))
        corners = grid.corners(np.column_stack(np.unravel_index(used, counts[::-1])[::-1]))
        return cls(mesh, CoarseMesh(grid.vertices(), corners), np.searchsorted(used, box), grid)

    def check_unmoved(self) -> None:
        """Refuse a mesh whose nodes have changed since the grouping. Collective."""
        if self.mesh.comm.allreduce(int(not np.array_equal(self._x, self.mesh.geometry.x))):
            raise ValueError(
                "The fine mesh was moved or rescaled after it was paired. Change mesh.geometry.x "
                "first, and then make the MeshPair."
            )

    def lagrange(self, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """A space on the fine mesh, which is made and regrouped once for all users. Collective."""
        if (degree, shape) not in self._spaces:
            self._spaces[degree, shape] = fem.functionspace(
                self.mesh, ("Lagrange", degree, shape or None)
            )
        return self._spaces[degree, shape]

    def regroup(self, V: fem.FunctionSpace) -> Layout:
        """Any Lagrange space on the fine mesh, by coarse cell. Collective."""
        if known := [layout for layout in self._layouts if layout.V is V]:
            return known[0]
        layout = Layout(V, self.coarse, self.parent, self.grid)
        if any(V is shared for shared in self._spaces.values()):
            self._layouts.append(layout)
        return layout
