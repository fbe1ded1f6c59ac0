"""Leapfrog for the micro waves of FD-HMM, with the average over time taken on the way."""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.kernels.base import at, keep, kernel

_BLOCK = 512


@kernel
def average_waves(
    stencil: Floats, offsets: Ints, first: int, start: Floats,
    halo: Ints, images: Ints, shifts: Floats, weights: Floats,
) -> Floats:  # fmt: skip
    """The sum of ``weights[n] u_n``, where ``u_(n+1) = S u_n - u_(n-1)`` and ``u_(-1) = u_1``.

    Each row of ``start`` is a wave on a flat grid. ``stencil[o, i]`` is the entry of ``S`` that
    joins point ``first + i`` to the point ``offsets[o]`` further on. At the point ``halo[h]`` the
    waves are ``shifts[h]`` times the vector of 1 and their values at ``images[h]``.
    """
    waves, total = start.shape
    length = stencil.shape[1]
    both = np.zeros((2, waves, total))
    both[0] = start
    mean = weights[0] * start
    for step in range(1, len(weights)):
        now, new = at(both, (1 - step % 2) * waves * total), at(both, step % 2 * waves * total)
        share, weight = 0.5 if step == 1 else 1.0, weights[step]
        for begin in range(0, length, _BLOCK):
            count = min(_BLOCK, length - begin)
            for k in range(waves):
                place = k * total + first + begin
                out, s0, u0 = at(new, place), at(stencil, begin), at(now, place + offsets[0])
                for i in range(count):
                    out[i] = share * s0[i] * u0[i] - out[i]
                # The other offsets come in opposite pairs.
                for o in range(1, len(offsets), 2):
                    s0, u0 = at(stencil, o * length + begin), at(now, place + offsets[o])
                    s1, u1 = at(s0, length), at(now, place + offsets[o + 1])
                    for i in range(count):
                        out[i] += share * (s0[i] * u0[i] + s1[i] * u1[i])
        for h in range(len(halo)):
            for k in range(waves):
                row = at(shifts, (h * waves + k) * (waves + 1))
                value = row[0]
                for j in range(waves):
                    value += row[j + 1] * new[j * total + images[h]]
                new[k * total + halo[h]] = value
        sums = at(mean, 0)
        for i in range(waves * total):
            sums[i] += weight * new[i]
    keep(both)
    return mean
