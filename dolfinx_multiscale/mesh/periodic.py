"""Identification of the nodes on opposite faces of a box."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints, unrolled
from dolfinx_multiscale.common.parallel import gather_all, reduce_all
from dolfinx_multiscale.model.boundary import exterior_facets, facet_points


def _slack(lower: Floats, upper: Floats) -> float:
    # Mesh generators and single-precision files match faces to about seven digits.
    return geometry.tolerance(lower, upper) + 2e-7 * float((upper - lower).max())


def periodic_axes(mesh: Mesh, taken: Ints) -> list[int]:
    """The axes of the box that have no face wholly among the ``taken`` facets. Collective.

    Raises:
        ValueError: If the mesh does not fill out the faces of its bounding box.
    """
    lower, upper = geometry.bounding_box(mesh)
    d, facets = len(lower), exterior_facets(mesh)
    points = facet_points(mesh, facets)[:, :, :d]
    on = np.array([(np.abs(points - end) <= _slack(lower, upper)).all(1) for end in (lower, upper)])
    present = reduce_all(mesh.comm, on.sum(axis=1)) > 0
    left = reduce_all(mesh.comm, on[:, ~np.isin(facets, taken)].sum(axis=1)) > 0
    axes = [k for k in range(d) if (left | ~present)[:, k].all()]
    for k in axes:
        for side, end in enumerate((lower, upper)):
            if not present[side, k]:
                raise ValueError(
                    f"Periodic conditions need a box, but the mesh has no face at "
                    f"{'xyz'[k]} = {end[k]:.10g}, the end of its bounding box."
                )
    if not axes:
        raise ValueError("periodic=True, but dirichlet and absorbing leave no pair of faces.")
    return axes


def match_faces(points: Floats, lower: Floats, upper: Floats, axes: Sequence[int]) -> Ints:
    """For each point, the one that stands for it: its image on the lower faces of ``axes``.

    Raises:
        ValueError: If a point on a face has no partner on the opposite face.
    """
    slack, master = _slack(lower, upper), np.arange(len(points))
    for k in axes:
        flat = points * (np.arange(points.shape[1]) != k)
        ends = lower[k], upper[k]
        faces = [np.flatnonzero(np.abs(points[:, k] - end) <= slack) for end in ends]
        for side in (0, 1):
            here, there = faces[side], faces[1 - side]
            distance, partner = KDTree(flat[there]).query(flat[here])
            if (distance > slack).any():
                node = points[here[distance.argmax()]]
                raise ValueError(
                    f"The mesh is not periodic: the node {checks.position(node)} on the face "
                    f"{'xyz'[k]} = {ends[side]:.10g} has no partner on the face "
                    f"{'xyz'[k]} = {ends[1 - side]:.10g}. Mesh opposite faces alike (in Gmsh, "
                    "with setPeriodic)."
                )
        image = np.arange(len(points))
        image[here] = there[partner]
        master = image[master]
    return master


def identify(V: fem.FunctionSpace, axes: Sequence[int], fixed: Bools) -> tuple[Ints, Bools]:
    """The global master of each owned dof, and ``fixed`` spread to all images. Collective.

    Only the nodes on the faces are gathered.
    """
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    master, components = np.arange(*index_map.local_range), V.dofmap.bs
    if not axes:
        return unrolled(master, components), fixed
    lower, upper = geometry.bounding_box(V.mesh)
    x = V.tabulate_dof_coordinates()[: len(master), : len(lower)]
    distance = np.minimum(x - lower, upper - x)[:, list(axes)].min(axis=1)
    mine = np.flatnonzero(distance <= _slack(lower, upper))
    dofs = gather_all(comm, master[mine])
    image = match_faces(gather_all(comm, x[mine]), lower, upper, axes)
    fixed, held = fixed.reshape(-1, components).copy(), np.zeros((len(dofs), components), bool)
    np.logical_or.at(held, image, gather_all(comm, fixed[mine]))
    image = image[np.searchsorted(dofs, master[mine])]
    master[mine], fixed[mine] = dofs[image], held[image]
    return unrolled(master, components), fixed.ravel()
