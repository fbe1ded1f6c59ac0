"""A coarse cell with a free rim: its lowest modes, and its matrix with those modes penalized."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.products import apply_elements
from dolfinx_multiscale.local.factor import Factor, Singular
from dolfinx_multiscale.local.iteration import Modes, Pencil, plane_waves
from dolfinx_multiscale.mesh.layout import Layout

# The penalty, in units of the first eigenvalue that is left out.
_PENALTY = 1.3
# That of an anchor, in units of the stiffness of its nodes.
_ANCHOR = 0.03
# The number of fixed fields against which the modes are recorded, for probes.
SKETCH = 8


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
        count: The number of its functions: the chosen modes, and then the anchors.
        values: The lowest eigenvalues.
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
        x = layout.points[slice(*elements.row_start[c : c + 2])]
        x = x - x.min(axis=0)
        self._points = (x / x.max())[self.rows]
        self._modes: Modes | None = None

    def apply(self, matrices: Floats, x: Floats) -> Floats:
        """The cell's sum of some element matrices, times ``x``."""
        return apply_elements(self._places, matrices, self._source, np.ascontiguousarray(x))

    def _start(self, count: int, part: slice = slice(None)) -> Floats:
        return plane_waves(self._points[part], self.rows[part] % self._components, count)

    def choose(self, cutoff: float, least: int, expected: int, slack: float) -> None:
        """Take the modes up to ``cutoff``, ``least`` if there is room, and anchor stiff pieces."""
        factor, interior, least = self._factor, self.interior, min(least, self.interior // 4)
        on_rim = functools.cache(lambda: _cholesky(factor.schur))

        def solve(x: Floats) -> Floats:
            x[interior:] = on_rim()(factor.forward(x)[interior:])
            return factor.back(x)

        pencil = Pencil(self.size, solve, lambda x: self.apply(self._mass, x), self._start)
        if self.size:
            self._modes = self._modes or pencil.iterate(max(least, expected, 1))
        none = Modes(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), 0)
        self._modes, count = pencil.below(cutoff, least, self._modes or none)
        self.values, vectors, loads, _ = self._modes
        self.left_out = self.values[count] if count < len(self.values) else np.inf
        self._inside, self._across = np.split(factor.forward(loads[:, :count].copy()), [interior])
        penalty = _PENALTY * self.values[: count + 1].max(initial=cutoff)
        self._yield = np.linalg.inv(self._inside.T @ self._inside + np.eye(count) / penalty)

        self._anchors: Floats = np.zeros((self.size - interior, 0))
        pieces, self._anchors = self._stiff_pieces(slack)
        # An anchor's function has the size of the first mode.
        size = np.abs(vectors[:, :1]).max(initial=0) / np.abs(pieces).max(axis=0, initial=0)
        self.count = count + len(size)
        self.on_rim = np.hstack([vectors[interior:, :count], pieces * size])
        self.moments = np.zeros((self.size, self.count))
        self.moments[:, :count] = loads[:, :count]
        self.moments[interior:, count:] = self._anchors / size
        self.sketch = self.moments.T @ self._start(SKETCH)

    def _stiff_pieces(self, slack: float) -> tuple[Floats, Floats]:
        """Motions of the rim with under ``slack`` times the energy of their single nodes; loads.

        Such a piece would carry a jump between two cells' modes to the patch's edge, and lock.
        """
        matrix, diagonal = self.condensed(), self._diagonal[:, None]
        test = matrix.copy()
        test.flat[:: len(test) + 1] -= slack * self._diagonal
        if not len(test) or not scipy.linalg.lapack.dpotrf(test.T, 1, 0, 1)[1]:
            return self._anchors, self._anchors
        start = functools.partial(self._start, part=slice(self.interior, None))
        pencil = Pencil(len(matrix), _cholesky(matrix), lambda x: diagonal * x, start)
        modes, count = pencil.below(slack, 0, pencil.iterate(8))
        return modes.vectors[:, :count], modes.loads[:, :count]

    def condensed(self) -> Floats:
        """``A = K + penalty B B^T``, with the interior eliminated."""
        left = np.hstack([self._across @ self._yield, _ANCHOR * self._anchors])
        matrix = left @ np.hstack([self._across, self._anchors]).T
        matrix += self._factor.schur
        return matrix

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


def _cholesky(matrix: Floats) -> Callable[[Floats], Floats]:
    """The solver of a dense definite matrix."""
    if not len(matrix):
        return lambda x: x
    root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1, clean=0)
    if failed:
        raise Singular
    return lambda x: scipy.linalg.lapack.dpotrs(root, x, lower=1)[0]
