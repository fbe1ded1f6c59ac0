"""A coarse cell with a free rim: its lowest modes, and its matrix with those modes penalized."""

import functools

import numpy as np
import scipy.linalg

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.products import apply_elements
from dolfinx_multiscale.local.factor import Factor, Singular
from dolfinx_multiscale.mesh.layout import Layout

# Solves in the block iteration, and columns beyond those that are used.
_SOLVES, _GUARD = 3, 3
# Modes whose eigenvalues are closer than this ratio are taken together.
_CLUSTER = 1.03
# The penalty, in units of the first eigenvalue that is left out.
_PENALTY = 1.3
# That of an anchor, in units of the stiffness of its nodes.
_ANCHOR = 0.03
# The number of fixed fields against which the modes are recorded, for probes.
SKETCH = 8


@functools.cache
def _waves(count: int, d: int, components: int) -> tuple[Floats, Floats]:
    """Fixed wave vectors that grow as those of a cell's modes do, and phases by component."""
    random = np.random.default_rng(0).standard_normal((count, d + components))
    vectors = random[:, :d] / np.linalg.norm(random[:, :d], axis=1, keepdims=True)
    lengths = 2.7 * (0.3 + np.arange(count) / components) ** (1 / d)
    return (vectors * lengths[:, None]).T, 5 * random[:, d:].T


class Cell:
    """One owned coarse cell. Vectors are by place: the interior first, and then the rim.

    ``K`` stands for the stiffness plus ``shift`` times the mass ``M``, which makes it definite.

    Args:
        layout: The fine space by coarse cell.
        c: The number of the cell among the owned ones.
        variable: The variable of each of its rows, with those of the rim last, or -1.
        rim: The number of variables on the rim.
        stiffness, mass: The element matrices of all owned cells.
        shift: Far below the first eigenvalue that may be left out.

    Attributes:
        count: The number of chosen modes.
        left_out: The first eigenvalue beyond them.
        moments: ``B``, the mass matrix times the chosen modes.
        on_rim: The values on the rim of ``Phi = K^-1 B Lambda``, which are the modes again.
        sketch: The moments of fixed fields, which tell how the modes are turned.
    """

    def __init__(
        self,
        layout: Layout,
        c: int,
        variable: Ints,
        rim: int,
        stiffness: Floats,
        mass: Floats,
        shift: float,
    ) -> None:
        elements, self._components = layout.elements, layout.components
        own = slice(*elements.start[c : c + 2])
        self._source, variables = elements.source[own], variable[elements.rows[own]].astype(int)
        self.size, (count, width) = int(variable.max()) + 1, variables.shape
        self.interior = self.size - rim
        values, self._mass = stiffness[self._source] + shift * mass[self._source], mass
        element, a = np.nonzero(variables >= self.interior)
        on_rim = variables[element, a] - self.interior
        self._diagonal = np.bincount(on_rim, values[element, a * (a + 3) // 2], rim)
        steps = np.arange(count + 1)
        shape = steps * width, variables.ravel(), elements.cuts[own], self.size, rim
        self._factor = Factor(*shape, values.ravel(), steps[:-1] * values.shape[1])
        self._places, self.place = self._factor.place[variables], self._factor.place[variable]
        self.rows = np.argsort(self.place, kind="stable")[len(variable) - self.size :]
        self._points = layout.points[slice(*elements.row_start[c : c + 2])]
        self.values: Floats = np.zeros(0)
        self._modes: tuple[Floats, ...] = (np.zeros((self.size, 0)),) * 3

    def apply(self, matrices: Floats, x: Floats) -> Floats:
        """The cell's sum of some element matrices, times ``x``."""
        return apply_elements(self._places, matrices, self._source, np.ascontiguousarray(x))

    def _start(self, count: int) -> Floats:
        """Plane waves. They depend on positions alone, so on no ranks and no units."""
        x = self._points - self._points.min(axis=0)
        vectors, phases = _waves(count, x.shape[1], self._components)
        angles = (x / x.max())[self.rows] @ vectors + phases[self.rows % self._components]
        # Triangles are as good as sines here, and far cheaper.
        turns = angles / (2 * np.pi)
        return np.abs(turns - np.floor(turns) - 0.5) - 0.25

    def _iterate(self, width: int) -> None:
        """Block inverse iteration. The modes need not be accurate, but ``K Phi = B Lambda`` is."""
        factor, interior, whole = self._factor, self.interior, 3 * width > self.size
        root, failed = scipy.linalg.lapack.dpotrf(factor.schur, clean=0)
        if failed:
            raise Singular("A coarse cell's matrix is not positive definite. Is a form indefinite?")
        x = np.eye(self.size) if whole else self._start(width)
        for _ in range(2 if whole else _SOLVES):
            image = self.apply(self._mass, x)
            moments = image @ _orthonormalizer(x.T @ image)
            half = factor.forward(moments.copy())
            x = half.copy()
            if len(root):
                x[interior:] = scipy.linalg.lapack.dpotrs(root, half[interior:])[0]
            factor.back(x)
            inverses, turn = np.linalg.eigh(moments.T @ x)
            inverses, turn = np.maximum(inverses[::-1], 1e-16 * inverses[-1]), turn[:, ::-1]
            x = x @ (turn / inverses)
        self.values, self._modes = 1 / inverses, (moments @ turn, half @ turn, x[interior:].copy())
        self._trusted = len(inverses) if whole else max(len(inverses) * 5 // 6 - _GUARD + 1, 0)
        self._width = self.size if whole else width

    def choose(self, cutoff: float, least: int, expected: int, slack: float) -> None:
        """Take the modes up to ``cutoff``, ``least`` if there is room, and anchor stiff pieces."""
        least = min(least, self.interior // 4)
        if self.size and not len(self.values):
            self._iterate((max(least, expected) + _GUARD) * 6 // 5 + 1)
        while True:
            count = max(least, int(np.searchsorted(self.values, cutoff)))
            while 0 < count < len(self.values) and (
                self.values[count] < _CLUSTER * self.values[count - 1]
            ):
                count += 1
            if not self.size or count <= self._trusted or self._width == self.size:
                break
            self._iterate(self._width * 3 // 2 + 2)
        moments, half, on_rim = self._modes
        self.left_out = self.values[count] if count < len(self.values) else np.inf
        self._inside, self._across = np.split(half[:, :count].copy(), [self.interior])
        penalty = _PENALTY * self.values[: count + 1].max(initial=cutoff)
        self._yield = np.linalg.inv(self._inside.T @ self._inside + np.eye(count) / penalty)
        self._anchors = np.zeros((len(on_rim), 0))
        pieces = self._stiff_pieces(slack)
        self._anchors, self.count = self._diagonal[:, None] * pieces, count + pieces.shape[1]
        # An anchor's function has the size of the first mode.
        size = np.abs(on_rim[:, :1]).max(initial=0) / np.abs(pieces).max(axis=0, initial=0)
        self.on_rim = np.hstack([on_rim[:, :count], pieces * size])
        self.moments = np.pad(moments[:, :count], ((0, 0), (0, pieces.shape[1])))
        self.moments[self.interior :, count:] = self._anchors / size
        self.sketch = self.moments.T @ self._start(SKETCH)

    def _stiff_pieces(self, slack: float) -> Floats:
        """Values on the rim with less than ``slack`` times the energy of their single nodes."""
        scale = 1 / np.sqrt(self._diagonal)
        matrix = self.condensed() * scale * scale[:, None]
        if not slack or not scipy.linalg.lapack.dpotrf(matrix - slack * np.eye(len(scale)))[1]:
            return np.zeros((len(scale), 0))
        return scale[:, None] * scipy.linalg.eigh(matrix, subset_by_value=(-np.inf, slack))[1]

    def condensed(self) -> Floats:
        """``A = K + penalty B B^T``, with the interior eliminated."""
        held = _ANCHOR * self._anchors @ self._anchors.T
        return self._factor.schur + self._across @ self._yield @ self._across.T + held

    def extend(self, on_rim: Floats, first: int) -> Floats:
        """Functions from their rims. ``A`` takes them to 0 inside, or to ``A Phi`` for own ones.

        The cell's own functions are the columns from ``first`` on.
        """
        count, jumps = len(self._yield), self._across.T @ on_rim
        own = slice(first, first + count)
        jumps[:, own] -= self._across.T @ self.on_rim[:, :count]
        loads = -self._yield @ jumps
        loads[:, own] += np.diag(self.values[:count])
        x = np.empty((self.size, on_rim.shape[1]))
        np.matmul(self._inside, loads, out=x[: self.interior])
        x[self.interior :] = on_rim
        return self._factor.back(x)

    def condense(self, loads: Floats) -> Floats:
        """The first half of a solve with ``A``, in place. The rows of the rim are its loads."""
        self._factor.forward(loads)
        loads[self.interior :] -= self._across @ self._pull(loads)
        return loads

    def _pull(self, half: Floats) -> Floats:
        return self._yield @ (self._inside.T @ half[: self.interior])

    def inner_energy(self, half: Floats) -> Floats:
        """The products in ``A^-1`` of the loads that were condensed, with the rim held."""
        inside = half[: self.interior]
        return inside.T @ inside - (inside.T @ self._inside) @ self._pull(half)

    def finish(self, half: Floats, on_rim: Floats) -> Floats:
        """The second half of that solve, in place, given the solution on the rim."""
        pull = self._pull(half) + self._yield @ (self._across.T @ on_rim)
        half[: self.interior] -= self._inside @ pull
        half[self.interior :] = on_rim
        return self._factor.back(half)


def _orthonormalizer(gram: Floats) -> Floats:
    """``T`` with ``T^T gram T = 1``, without the directions that are lost in rounding."""
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-30 * gram.diagonal().max()))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > 1e-13 * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
