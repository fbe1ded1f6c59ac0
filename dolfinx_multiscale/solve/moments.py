"""The traces of undamped shots from rest, in fewer solves than there are steps.

The stepper treats each mode of ``K`` and ``M`` on its own, so at any step it has applied one
function of ``B = (M + shift K)^-1 K`` to a source. That function is found by running the stepper on
scalars, and is expanded in Chebyshev polynomials to rounding. Their number follows the highest
frequency of the space and the duration, not the time step. The *moments* are what the receivers
see of each polynomial.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.sparse as sp

from dolfinx_multiscale.common.arrays import Floats, aligned
from dolfinx_multiscale.common.work import progress
from dolfinx_multiscale.kernels.band import chebyshev_step
from dolfinx_multiscale.model.sources import Signal
from dolfinx_multiscale.solve.loads import Loads, sample
from dolfinx_multiscale.solve.stepper import Stepper, march, stability_bound
from dolfinx_multiscale.space.algebra import Algebra
from dolfinx_multiscale.space.solvers import Solver

# Of the expansion, for each thousand steps: just above the rounding errors of the stepper.
_TOLERANCE = 1e-13
# With fewer shots times steps, finding the expansion costs more than it can save.
_LEAST_WORK = 2000
_MOST_COEFFICIENTS = 1 << 24
# The shift times the highest eigenvalue. It stretches the low modes, which set the degree.
_STRETCH = 0.5


class _Modes(Algebra):
    """Uncoupled modes of unit mass, on one rank."""

    replicated, damped = True, False

    def __init__(self, eigenvalues: Floats) -> None:
        self._diagonals = {
            "mass": np.ones((len(eigenvalues), 1)),
            "stiffness": eigenvalues[:, None],
        }

    def multiply(self, name: str, x: Floats, out: Floats) -> Floats:
        return np.multiply(self._diagonals[name], x, out=out)

    def solver(self, **weights: float) -> Solver:
        diagonal = sum(weight * self._diagonals[name] for name, weight in weights.items())
        return lambda rhs: np.divide(rhs, diagonal, out=rhs)


def _expansion(
    stepper: Stepper, dt: float, steps: int, signals: Sequence[Signal], top: float, nodes: int
) -> Floats:
    """The coefficients by signal, step and degree, up to the last that counts."""
    share = (1 + np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)) / 2
    eigenvalues = top * share / (1 + _STRETCH * (1 - share))

    def add_load(t: float, out: Floats) -> None:
        out += [sample(signal, t) for signal in signals]

    rest = np.zeros((nodes, len(signals)))
    motions = march(_Modes(eigenvalues), stepper, dt, steps, rest, rest, add_load)
    values = np.stack([motion.u.T * (1 + _STRETCH * eigenvalues / top) for motion in motions], 1)
    series = scipy.fft.dct(values, axis=2) / nodes
    series[:, :, 0] /= 2
    sizes = np.abs(series).max(axis=1)
    noise = _TOLERANCE * (1 + steps / 1000) * sizes.max(axis=1, keepdims=True)
    return series[:, :, : np.nonzero(sizes > noise)[1].max(initial=0) + 1]


def _moments(
    algebra: Algebra, top: float, count: int, left: sp.csr_array, right: sp.csr_array
) -> Floats | None:
    """``left T_k (M + shift K)^-1 right^T`` by ``k``; ``None`` if ``top`` is too low."""
    solve = algebra.solver(mass=1.0, stiffness=_STRETCH / top)
    now = solve(aligned(right.T.toarray()))
    before, image = aligned(now), aligned(now)

    def squares(x: Floats) -> Floats:
        return np.einsum("ij,ij->j", x, algebra.multiply("mass", x, image))

    start, moments = squares(now), [left @ now]
    with progress(algebra.comm, "Moments", count - 1) as bar:
        for k in range(1, count):
            solve(algebra.multiply("stiffness", now, image))
            chebyshev_step(2 * (1 + _STRETCH) / top, k == 1, image, now, before)
            now, before = before, now
            moments.append(left @ now)
            bar.update()
    # Within their interval the polynomials never exceed 1.
    return np.array(moments) if (squares(now) <= 2 * start).all() else None


def traces_by_moments(
    algebra: Algebra,
    stepper: Stepper,
    dt: float,
    loads: Loads,
    runs: slice,
    sampling: sp.csr_array,
    traces: Floats,
) -> bool:
    """Fill ``traces``, by run, step and receiver, if that is cheaper than stepping; say whether.

    The algebra is replicated and undamped, and no load is general. Nothing is communicated.
    """
    (shots, times, receivers), (profiles, run_of, signal_of) = traces.shape, loads.terms(runs)
    if shots * times < _LEAST_WORK or not receivers * len(run_of):
        return False
    top = 1.05 * algebra.estimate_top(0.02)
    if not 0 < top < stability_bound(stepper) / dt**2:
        return False
    degree = dt * times * math.sqrt(top / (1 + _STRETCH)) / 2
    nodes = math.ceil(1.2 * degree) + 50
    if degree > times or len(loads.signals) * times * nodes > _MOST_COEFFICIENTS:
        return False
    series = _expansion(stepper, dt, times - 1, loads.signals, top, nodes)
    count, step = series.shape[2], 6 * algebra.entries
    work = count * (min(len(run_of), receivers) * step + 2 * times * len(run_of) * receivers)
    if count > nodes - 5 or work > shots * times * step:
        return False

    # The moments are symmetric in sources and receivers, so the fewer of them are sent out.
    swapped = receivers < len(run_of)
    left, right = (profiles, sampling) if swapped else (sampling, profiles)
    if (moments := _moments(algebra, top, count, left, right)) is None:
        return False
    traces[:] = 0.0
    for term, (run, signal) in enumerate(zip(run_of, signal_of)):
        traces[run] += series[signal] @ (moments[:, term] if swapped else moments[:, :, term])
    return True
