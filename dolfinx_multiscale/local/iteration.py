"""The lowest modes of a small pencil, by block inverse iteration.

They need not be accurate. What must hold exactly is that each solves the equation for its load.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints

# Solves in the iteration, and columns beyond those that are used.
_SOLVES, _GUARD = 3, 2
# Modes whose eigenvalues differ by less than this share are taken together. Among many modes it
# shrinks with their spacing, or a cluster would never end.
_CLUSTER = 0.03


@functools.cache
def _waves(count: int, d: int, components: int) -> tuple[Floats, Floats]:
    """Fixed wave vectors that grow as those of a cell's modes do, and phases by component."""
    random = np.random.default_rng(0).standard_normal((count, d + components))
    vectors = random[:, :d] / np.linalg.norm(random[:, :d], axis=1, keepdims=True)
    lengths = 0.43 * (0.3 + np.arange(count) / components) ** (1 / d)
    return (vectors * lengths[:, None]).T, random[:, d:].T


def plane_waves(x: Floats, component: Ints, count: int) -> Floats:
    """Zigzags at points of the unit cube. They depend on no ranks and no units."""
    vectors, phases = _waves(count, x.shape[1], 3 if component.any() else 1)
    turns = x @ vectors
    turns += phases[component] if component.any() else phases[0]
    turns -= np.rint(turns)
    return np.abs(turns, out=turns) - 0.25


class Modes(NamedTuple):
    """Columns with ``K vectors = loads values``, where the loads are ``M`` times the step before.

    The first ``trusted`` are near the lowest modes, in ascending order.
    """

    values: Floats
    vectors: Floats
    loads: Floats
    trusted: int


class Pencil(NamedTuple):
    """``K x = lambda M x`` of some size, by ``K^-1 x``, ``M x`` and so many starting columns."""

    size: int
    solve: Callable[[Floats], Floats]
    weigh: Callable[[Floats], Floats]
    start: Callable[[int], Floats]

    def _iterate(self, wanted: int, known: Floats | None = None) -> Modes:
        """At least so many modes, or all."""
        width = (wanted + wanted // 7 + _GUARD + 3) // 4 * 4
        whole = 3 * width > self.size
        x = np.eye(self.size) if whole else self.start(width)
        if known is not None and not whole:
            x[:, : known.shape[1]] = known
        for _ in range(2 if whole else _SOLVES):
            image = self.weigh(x)
            loads = image @ _orthonormalizer(x.T @ image)
            x = self.solve(loads.copy())
            inverses, turn = np.linalg.eigh(loads.T @ x)
            inverses, turn = np.maximum(inverses[::-1], 1e-16 * inverses[-1]), turn[:, ::-1]
            x = x @ (turn / inverses)
        return Modes(
            1 / inverses, x, loads @ turn, self.size if whole else (width - _GUARD) * 7 // 8 + 1
        )

    def below(self, cutoff: float, least: int, expected: int) -> tuple[Modes, int]:
        """Enough modes, and how many are below ``cutoff``, but ``least`` or more."""
        if not self.size:
            return Modes(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), 0), 0
        modes = self._iterate(max(least, expected, 1))
        while True:
            values = modes.values
            count = min(max(least, int(np.searchsorted(values, cutoff))), len(values))
            near = 1 + min(_CLUSTER, 0.4 / max(count, 1))
            while 0 < count < len(values) and values[count] < near * values[count - 1]:
                count += 1
            if count < modes.trusted or modes.trusted == self.size:
                return modes, count
            modes = self._iterate(count * 4 // 3 + 2, modes.vectors)


def _orthonormalizer(gram: Floats) -> Floats:
    """``T`` with ``T^T gram T = 1``, without the directions that are lost in rounding."""
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-30 * gram.diagonal().max()))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > 1e-13 * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
