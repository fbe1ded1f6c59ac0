"""The vector updates of a generalized-alpha step, fused to pass through memory once.

The unknown of a step is ``change = a_(n+1) - guess``. For the members that are stable at any
time step, the guess is the acceleration that would leave ``u`` where it is, so that ``K u`` is
known. For the others that guess would amplify rounding errors, and 0 is taken.
"""

import numpy as np

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.kernels.base import at, kernel

# alpha_m, alpha_f, beta, gamma, dt
type Scheme = tuple[float, float, float, float, float]


@kernel
def is_limited(beta: float, gamma: float) -> bool:
    """Whether the member is stable only below some time step."""
    return beta < gamma / 2 - 1e-12


@kernel
def drift(scheme: Scheme, u: Floats, v: Floats, a: Floats) -> None:
    """Move ``u`` to where a guess of 0 puts it."""
    _, _, beta, _, dt = scheme
    u_, v_, a_ = at(u, 0), at(v, 0), at(a, 0)
    for i in range(u.size):
        u_[i] += dt * (v_[i] + (0.5 - beta) * dt * a_[i])


@kernel
def predict(
    scheme: Scheme, u: Floats, v: Floats, a: Floats, ku: Floats, mv: Floats, ma: Floats,
    force: Floats, rhs: Floats,
) -> None:  # fmt: skip
    """Move ``v`` and ``a`` to the guess, and set the step's right-hand side but for damping.

    The old step's part of the balance is taken from ``force``.
    """
    alpha_m, alpha_f, beta, gamma, dt = scheme
    from_v, from_a = (0.0, 0.0) if is_limited(beta, gamma) else (-1 / (beta * dt), 1 - 0.5 / beta)
    v_v, v_a = 1 + dt * gamma * from_v, dt * (1 - gamma + gamma * from_a)
    v_, a_ = at(v, 0), at(a, 0)
    for i in range(u.size):
        old = v_[i]
        v_[i], a_[i] = v_v * old + v_a * a_[i], from_v * old + from_a * a_[i]
    ku_, mv_, ma_, force_, rhs_ = at(ku, 0), at(mv, 0), at(ma, 0), at(force, 0), at(rhs, 0)
    for i in range(u.size):
        known = force_[i] - alpha_m * ma_[i] - alpha_f * ku_[i]
        guess = from_v * mv_[i] + from_a * ma_[i]
        force_[i], rhs_[i] = known, known - (1 - alpha_m) * guess - (1 - alpha_f) * ku_[i]


@kernel
def correct(scheme: Scheme, u: Floats, v: Floats, a: Floats, change: Floats) -> None:
    """Move ``u``, ``v`` and ``a`` from the guess to the new step."""
    _, _, beta, gamma, dt = scheme
    u_, v_, a_, change_ = at(u, 0), at(v, 0), at(a, 0), at(change, 0)
    for i in range(u.size):
        step = change_[i]
        u_[i] += beta * dt * dt * step
        v_[i] += gamma * dt * step
        a_[i] += step


@kernel
def balance(scheme: Scheme, ku: Floats, mv: Floats, ma: Floats, force: Floats) -> None:
    """Update ``M a`` and ``M v`` from the balance of forces, and clear ``force``."""
    alpha_m, alpha_f, _, gamma, dt = scheme
    ku_, mv_, ma_, force_ = at(ku, 0), at(mv, 0), at(ma, 0), at(force, 0)
    inverse = 1 / (1 - alpha_m)
    for i in range(ku.size):
        new = (force_[i] - (1 - alpha_f) * ku_[i]) * inverse
        mv_[i] += dt * ((1 - gamma) * ma_[i] + gamma * new)
        ma_[i], force_[i] = new, 0.0


@kernel
def energy(u: Floats, ku: Floats, v: Floats, mv: Floats) -> float:
    """``(u . K u + v . M v) / 2``."""
    u_, ku_, v_, mv_ = at(u, 0), at(ku, 0), at(v, 0), at(mv, 0)
    total = 0.0
    for i in range(u.size):
        total += u_[i] * ku_[i] + v_[i] * mv_[i]
    return total / 2


@kernel
def long_step(rate: float, middle: Floats, u: Floats, v: Floats, ahead: Floats) -> None:
    """Finish a trapezoidal step of length ``2 / rate`` from ``u`` in its middle.

    ``ahead`` becomes what the mass matrix multiplies in the next step's right-hand side.
    """
    middle_, u_, v_, ahead_ = at(middle, 0), at(u, 0), at(v, 0), at(ahead, 0)
    for i in range(u.size):
        change = 2 * (middle_[i] - u_[i])
        u_[i] += change
        v_[i] = rate * change - v_[i]
        ahead_[i] = rate * (rate * u_[i] + v_[i])


@kernel
def laguerre(pole: float, load: Floats, tolerance: float, most: int, out: Floats) -> int:
    """Pass a load through one low-pass filter, and then again and again through an all-pass one.

    The results go to the rows of ``out``, if it has any. Returns how many there are before one has
    fallen to ``tolerance`` times the first, but no more than ``most``. They may also stall a little
    above that, on the slight jump with which a wavelet starts.
    """
    now, sizes, state = np.empty(len(load)), np.empty(most), 0.0
    for n in range(len(load)):
        state = now[n] = pole * state + (1 - pole) * load[n]
    for k in range(most):
        for n in range(out.shape[1]):
            out[k, n] = now[n]
        before, state, largest = 0.0, 0.0, 0.0
        for n in range(len(now)):
            given = now[n]
            state = now[n] = pole * state + (before - pole * given)
            before, largest = given, max(largest, abs(given))
        sizes[k] = largest
        stalled = k >= 5 and largest > 0.8 * sizes[k - 5]
        if largest <= (100 if stalled else 1) * tolerance * sizes[0]:
            return k
    return most
