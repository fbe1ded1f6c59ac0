"""How a cell tiles space: its box, which nodes are one, and which pieces hang together."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Bools, Floats, Ints
from dolfinx_multiscale.common.parallel import collective, gather_all, reduce_all
from dolfinx_multiscale.mesh import points as located

_NO_BOX = "cell must be a box whose opposite faces match."
BOUNDS = "bounds=[lower corner, upper corner]"


def _slack(box: Floats) -> float:
    # Mesh generators and single-precision files match faces to about seven digits.
    return geometry.tolerance(*box) + 2e-7 * float(np.ptp(box, axis=0).max())


def cell_box(cell: Mesh, bounds: npt.ArrayLike | None) -> Floats:
    """The lower and upper corner of the period. Collective."""
    own = np.array(geometry.bounding_box(cell))
    if bounds is not None:
        box = checks.real_array("bounds", bounds)
        box = box[:, None] if box.shape == (2,) else box
        fits = box.shape == own.shape and np.isfinite(box).all()
        if not fits or ((box - own) * [[1], [-1]] > _slack(own)).any():
            raise ValueError(
                f"bounds must be the lower and upper corner of a box that holds the cell, which "
                f"reaches from {checks.position(own[0])} to {checks.position(own[1])}, but is "
                f"{box.tolist()}."
            )
        return np.where(np.abs(box - own) <= _slack(own), own, box)
    d, vertices = cell.geometry.dim, geometry.cell_vertices(cell)
    needed = cell.ufl_cell().facet_types[0].num_vertices
    for k in range(d):
        for end in own[:, k]:
            on = np.abs(cell.geometry.x[:, k] - end) <= _slack(own)
            counts = sum(on.view(np.int8).take(column) for column in vertices.T)
            if not cell.comm.allreduce(bool(np.any(counts >= needed)), MPI.LOR):
                raise ValueError(
                    f"{_NO_BOX} It has no face at {'xyz'[k]} = {end:.10g}, the end of its bounding "
                    f"box. If a void takes that face, give the period as {BOUNDS}."
                )
    return own


def is_cut_out(cell: Mesh, holes: Callable[[], bool]) -> bool:
    """Whether a mesh keeps the node numbers of a parent that reached beyond its box. Collective."""
    comm, d, count = cell.comm, cell.geometry.dim, cell.geometry.index_map().size_global
    parent = 1 + comm.allreduce(int(np.max(cell.geometry.input_global_indices, initial=0)), MPI.MAX)
    # A few unused nodes, such as the centres of arcs, are no layer of cells.
    if parent - count < count ** (1 - 1 / d) / 2:
        return False
    if not holes():
        return True
    # The missing nodes may be those of the holes. Only on a grid is the box's own number known.
    widths = geometry.mean_widths(cell)
    grid = np.allclose(geometry.cell_widths(cell).T, widths, 1e-6, 0)
    along = np.rint(np.ptp(geometry.bounding_box(cell), axis=0) / widths)
    room = (cell.geometry.cmaps[0].degree * along + 1).prod()
    return bool(comm.allreduce(grid, MPI.LAND) and parent > room)


@dataclass(frozen=True)
class Pieces:
    """The connected parts of the solid that go on for ever when the cell is repeated.

    Attributes:
        of_node: For each local node its piece; -1 in a void or a loose grain.
        count: The number of pieces.
        directions: The dimension of the space of directions in which some piece goes on.
    """

    of_node: Ints
    count: int
    directions: int


class Tiling:
    """The nodes of a Lagrange space, with those a period apart joined. Collective.

    A node on a face needs no partner where the opposite face has a pore. Only the nodes on the
    faces are gathered.

    Attributes:
        master: For each local node, the global node that stands for it and its images.

    Raises:
        ValueError: If a node faces the solid of the next cell, but no node of it.
    """

    def __init__(self, V: fem.FunctionSpace, box: Floats) -> None:
        self._V, comm, index_map = V, V.mesh.comm, V.dofmap.index_map
        self._numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        x, slack = geometry.node_points(V), _slack(box)
        self._shifts = x >= box[1] - slack
        self._outer = (self._shifts | (x <= box[0] + slack)).any(axis=1)
        mine = np.flatnonzero(self._outer[: index_map.size_local])
        numbers, points = gather_all(comm, self._numbers[mine]), gather_all(comm, x[mine])
        _check_partners(V.mesh, box, points)
        self.master = self._numbers.copy()
        if len(points):
            folded = points - (points >= box[1] - slack) * (box[1] - box[0])
            near = KDTree(folded).query(folded, 2 ** len(box[0]), distance_upper_bound=2 * slack)[1]
            images = numbers[near.min(axis=1)]
            self.master[self._outer] = images[np.searchsorted(numbers, self._numbers[self._outer])]

    def pieces(self, solid: Bools) -> Pieces:
        """Sort out the owned cells that are ``solid``. Collective."""
        V, comm, n = self._V, self._V.mesh.comm, len(self.master)
        nodes = V.dofmap.list[: len(solid)][solid]
        ends = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
        graph = sp.coo_array((np.ones(nodes.size, bool), ends), shape=(n, n))
        # A patch hangs together within this rank, and without crossing a face.
        patch = (
            connected_components(graph, directed=False)[1].astype(np.int64) * comm.size + comm.rank
        )
        used = np.bincount(nodes.ravel(), minlength=n) > 0
        ghosts = gather_all(comm, self._numbers[V.dofmap.index_map.size_local :])
        joint = self._outer | np.isin(self._numbers, ghosts)
        rows = gather_all(comm, np.column_stack([self.master, patch, self._shifts])[joint & used])
        keys, first, group = np.unique(rows[:, 0], return_index=True, return_inverse=True)
        other = rows[first[group]]
        links = np.column_stack([rows[:, 1], other[:, 1], rows[:, 2:] - other[:, 2:]])
        piece, windings = _follow(np.unique(links, axis=0))
        anchor = dict(zip(keys.tolist(), rows[first, 1].tolist()))
        # A node's solid cells may all be on other ranks, or beyond a face.
        patch[joint] = [anchor.get(key, -1) for key in self.master[joint].tolist()]
        of_node = np.full(n, -1)
        if piece:
            known, labels = np.array(sorted(piece.items())).T
            place = np.searchsorted(known, patch).clip(max=len(known) - 1)
            of_node = np.where(known[place] == patch, labels[place], -1)
        rank = int(np.linalg.matrix_rank(np.array(windings))) if windings else 0
        return Pieces(of_node, len(set(piece.values())), rank)


def _follow(links: Ints) -> tuple[dict[int, int], list[Ints]]:
    """The piece of each patch that has one, and the periods by which paths return to their start.

    A link holds two patches, and the periods by which the second is moved to join the first.
    """
    neighbours = defaultdict(list)
    for link in links:
        neighbours[int(link[0])].append((int(link[1]), link[2:]))
        neighbours[int(link[1])].append((int(link[0]), -link[2:]))
    position: dict[int, Ints] = {}
    piece: dict[int, int] = {}
    windings, count = [], 0
    for start in neighbours:
        if start in position:
            continue
        position[start], members, found = 0 * links[0, 2:], [start], []
        for member in members:
            for other, shift in neighbours[member]:
                if other not in position:
                    position[other] = position[member] + shift
                    members.append(other)
                elif (winding := position[member] + shift - position[other]).any():
                    found.append(winding)
        if found:
            piece.update(dict.fromkeys(members, count))
            windings += found
            count += 1
    return piece, windings


def _check_partners(mesh: Mesh, box: Floats, points: Floats) -> None:
    """Refuse any of the faces' ``points`` that lies opposite the solid, but at no node of it."""
    slack, tree = _slack(box), KDTree(points)
    for k in range(len(box[0])):
        for side in (0, 1):
            here = points[np.abs(points[:, k] - box[side, k]) <= slack]
            there = here.copy()
            there[:, k] = box[1 - side, k]
            lone = np.isinf(tree.query(there, distance_upper_bound=2 * slack)[0])
            if not lone.any():
                continue
            # A gap of a hundredth of an element is a misplaced node, and no pore.
            there[:, k] += (2 * side - 1) * max(2 * slack, 0.01 * geometry.mean_widths(mesh)[k])
            with collective(mesh.comm):
                outside = located.locate(
                    mesh.geometry.x, geometry.cell_vertices(mesh), there[lone]
                )[2]
            faced = reduce_all(mesh.comm, outside, MPI.MIN) <= located.REFERENCE_TOLERANCE
            if faced.any():
                raise ValueError(
                    f"{_NO_BOX} The node {checks.position(here[lone][faced.argmax()])} on the face "
                    f"{'xyz'[k]} = {box[side, k]:.10g} has no partner on the face {'xyz'[k]} = "
                    f"{box[1 - side, k]:.10g}. Mesh opposite faces alike (in Gmsh, with "
                    "setPeriodic)."
                )
