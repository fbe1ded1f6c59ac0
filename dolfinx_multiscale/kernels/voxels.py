"""The stiffness matrix of a periodic grid of voxels, applied without being stored.

A voxel's dofs are taken to its *modes*: sums or differences of its corners along each axis. There
its matrix is sparse, with a tenth of the entries for isotropic elasticity in 3D. All inner loops
run along a line of voxels. Fields are laid out by component, line and x.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import Pointer, at, keep, kernel


class Stencil(NamedTuple):
    """A voxel's matrix in its modes, as a sum of terms that each have one coefficient.

    Attributes:
        lines: For each line of voxels, the lines of nodes round it, with y running fastest.
        entries: The term, row and column of each entry. Components run fastest in the last two.
        values: Their values.
    """

    lines: Ints
    entries: Ints
    values: Floats


@kernel
def _butterflies(modes: Pointer, corners: int, length: int, sign: float) -> None:
    """Sums and differences across the line, of blocks of ``length``; transposed for -1."""
    step = 1
    while step < corners:
        for j in range(corners):
            if j & step == 0:
                low, high = at(modes, j * length), at(modes, (j + step) * length)
                for i in range(length):
                    a, b = low[i], high[i]
                    low[i], high[i] = a + sign * b, b - sign * a
        step *= 2


@kernel
def apply_stiffness(
    stencil: Stencil, coefficients: Floats, u: Floats, out: Floats, shift: Floats, totals: Floats
) -> None:
    """``out = K u``, for ``coefficients`` by line, term and x.

    Unless ``shift`` is empty, it is added to the modes of each voxel, as those of a linear
    function; and ``totals`` receives the sum of all voxels' forces on their modes.
    """
    (components, count, n), corners = u.shape, stencil.lines.shape[1]
    size, terms = 2 * corners * components, coefficients.shape[1]
    modes, forces = np.empty(size * n), np.empty(size * n)
    out[:] = 0.0
    for line in range(count):
        for j in range(corners):
            for c in range(components):
                first = (c * count + stencil.lines[line, j]) * n
                here, ahead = at(u, first), at(u, first + 1)
                total = at(modes, (2 * j * components + c) * n)
                slope = at(total, components * n)
                for i in range(n - 1):
                    total[i], slope[i] = ahead[i] + here[i], ahead[i] - here[i]
                total[n - 1], slope[n - 1] = here[0] + here[n - 1], here[0] - here[n - 1]
        _butterflies(at(modes, 0), corners, 2 * components * n, 1.0)
        for k in range(len(shift)):
            target = at(modes, k * n)
            for i in range(n):
                target[i] += shift[k]
        forces[:] = 0.0
        for k in range(len(stencil.values)):
            value = stencil.values[k]
            weight = at(coefficients, (line * terms + stencil.entries[k, 0]) * n)
            target = at(forces, stencil.entries[k, 1] * n)
            source = at(modes, stencil.entries[k, 2] * n)
            for i in range(n):
                target[i] += value * weight[i] * source[i]
        for k in range(len(shift)):
            totals[k] += forces[k * n : (k + 1) * n].sum()
        _butterflies(at(forces, 0), corners, 2 * components * n, -1.0)
        for j in range(corners):
            for c in range(components):
                target = at(out, (c * count + stencil.lines[line, j]) * n)
                total = at(forces, (2 * j * components + c) * n)
                slope = at(total, components * n)
                target[0] += total[0] - slope[0] + total[n - 1] + slope[n - 1]
                for i in range(1, n):
                    target[i] += total[i] - slope[i] + total[i - 1] + slope[i - 1]
    keep(modes)
    keep(forces)


@kernel
def apply_green(green: Floats, spectrum: Floats) -> None:
    """Multiply each Fourier mode by its real matrix, in place.

    ``green`` is by row, column and mode; ``spectrum`` holds two reals for each component and mode.
    """
    components, count, block = len(green), green.shape[2], 256
    scratch = np.empty(2 * components * block)
    for begin in range(0, count, block):
        n = min(block, count - begin)
        scratch[:] = 0.0
        for row in range(components):
            target = at(scratch, 2 * row * block)
            for c in range(components):
                entry = at(green, (row * components + c) * count + begin)
                source = at(spectrum, 2 * (c * count + begin))
                for i in range(n):
                    target[2 * i] += entry[i] * source[2 * i]
                    target[2 * i + 1] += entry[i] * source[2 * i + 1]
        for row in range(components):
            source, target = at(scratch, 2 * row * block), at(spectrum, 2 * (row * count + begin))
            for i in range(2 * n):
                target[i] = source[i]
    keep(scratch)


@kernel
def combine(alpha: float, x: Floats, beta: float, y: Floats) -> float:
    """``y = alpha x + beta y``; returns the sum of its squares."""
    source, target, total = at(x, 0), at(y, 0), 0.0
    for i in range(y.size):
        value = alpha * source[i] + beta * target[i]
        target[i] = value
        total += value * value
    return total
