"""Faces of the bounding box."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.agreement import agree
from dolfinx_multiscale.common.arrays import Bools, Floats
from dolfinx_multiscale.common.parallel import reduce_all


@dataclass(frozen=True)
class Sides:
    """A marker of planes, each with its name, axis, coordinate and tolerance."""

    planes: tuple[tuple[str, int, float, float], ...]

    def _on(self, x: Floats) -> Bools:
        return np.array([np.abs(x[axis] - at) <= slack for _, axis, at, slack in self.planes])

    def __call__(self, x: Floats) -> Bools:
        """Which columns of ``x`` lie on one of the planes."""
        return np.asarray(self._on(x).any(axis=0))

    def facets(self, name: str, mesh: Mesh, points: Floats) -> Bools:
        """Which facets, as ``(facet, vertex, 3)``, lie wholly in one plane. Collective.

        A marker alone would also take a facet that leads from one of the planes to another.
        """
        on = self._on(np.moveaxis(points, 2, 0)).all(axis=2)
        for (side, axis, at, _), count in zip(self.planes, reduce_all(mesh.comm, on.sum(axis=1))):
            if count == 0:
                raise ValueError(
                    f"{name} names the side {side!r}, but the mesh has no boundary facet at "
                    f"{'xyz'[axis]} = {at:.10g}. Select a curved or slanted side by a marker or "
                    "by facet tags, and call sides() after any change to the mesh's nodes."
                )
        return np.asarray(on.any(axis=0))


def sides(mesh: Mesh, *names: str) -> Sides:
    """Faces of a mesh's bounding box, as a part of the boundary. Collective.

    It is right in any units and at any offset, and is also a marker for DOLFINx's
    ``locate_entities_boundary`` and ``locate_dofs_geometrical``.

    Args:
        mesh: The mesh.
        names: One or more of ``"xmin"``, ``"xmax"``, ``"ymin"``, ``"ymax"``, ``"zmin"`` and
            ``"zmax"``.
    """
    geometry.check_mesh("mesh", mesh)
    agree(mesh.comm, names=names)
    known = [axis + end for axis in "xyz"[: mesh.geometry.dim] for end in ("min", "max")]
    if not names:
        raise ValueError(f"sides needs one or more of {', '.join(map(repr, known))}.")
    box = np.array(geometry.bounding_box(mesh))
    # Mesh generators and single-precision files keep a face flat to about seven digits.
    slack = 2e-7 * (box[1] - box[0]) + 1e-14 * np.abs(box).max()
    planes = []
    for name in names:
        axis, end = divmod(known.index(checks.choice("Each side", name, known)), 2)
        planes.append((name, axis, float(box[end, axis]), float(slack[axis])))
    return Sides(tuple(planes))
