"""Warnings of runs that would give nonsense. Each is collective, and the same on all ranks."""

import contextlib
import math
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.parallel import collective, reduce_all
from dolfinx_multiscale.model.fields import Field, interpolate
from dolfinx_multiscale.model.sources import BoundaryValue, PointSource
from dolfinx_multiscale.solve.clock import SHARE, Clock
from dolfinx_multiscale.solve.loads import Loads, distinct
from dolfinx_multiscale.space.core import Core

# With fewer steps in a period, the default stepper's phase is off by more than 5%.
_LEAST_STEPS = 8
# A frequency may pass a space's limit by this factor, since neither is sharp.
_SLACK = 1.1


def warn(message: str) -> None:
    """Warn from the user's own line."""
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),), stacklevel=2)


def frequency_limits(core: Core, loads: sp.csr_array) -> Floats:
    """For each row of loads, the highest frequency that the space carries away from it.

    Unless the space knows it, that is about the frequency of single basis functions, which have
    some 2.6 cells in a wavelength: of those under the load, or of a typical one if that is lower.
    """
    if (known := getattr(core.basis, "origin", {}).get("frequency")) is not None:
        return np.full(loads.shape[0], known)
    algebra = core.algebra
    eigenvalues = np.minimum(algebra.typical_eigenvalues(loads), algebra.typical_eigenvalue)
    return np.sqrt(2 * eigenvalues / core.problem.mesh.geometry.dim) / (2 * np.pi)


def check_frequencies(core: Core, what: str, frequencies: Floats, loads: sp.csr_array) -> None:
    """Warn if a row of ``loads`` is driven at a frequency that is too high for the space."""
    limits = frequency_limits(core, loads)
    if (frequencies > _SLACK * limits).any():
        worst = np.argmax(frequencies / limits)
        _warn_of_frequency(core, what, frequencies[worst], limits[worst])


def _warn_of_frequency(core: Core, what: str, frequency: float, limit: float) -> None:
    remedy = f"Use spectral_space(..., frequency={1.3 * frequency:.2g})"
    if "frequency" not in getattr(core.basis, "origin", {}):
        cells = "cells" if core.basis.nodal else "coarse cells"
        remedy += f", or make the {cells} {2 * frequency / limit:.2g} times smaller"
    warn(
        f"{what} reaches a frequency of {frequency:.3g}, but the space carries only up to about "
        f"{limit:.3g}, so the result will be wrong. {remedy}."
    )


def check_signals(core: Core, clock: Clock, loads: Loads, dt: float) -> None:
    """Warn of signals that the step or the space cannot follow. ``dt`` is the step as given."""
    duration = clock.end - clock.start
    if dt > duration * (1 + 1e-6) > 0:
        warn(
            f"dt = {dt:g} is longer than the whole run of {duration:g}, which is then one step. "
            "Take a smaller dt; it is the time step, not the number of steps."
        )
    if not (clock.steps and loads.terms):
        return
    signals, which = distinct([(Clock.level, term.signal) for _, term in loads.terms])
    with collective(core.problem.comm):
        tops = np.array([clock.top_frequency(signal) for _, signal in signals])
    if (top := tops.max()) * clock.dt * _LEAST_STEPS > 1:
        warn(
            f"dt = {clock.dt:g} is too long for the signal, which reaches a frequency of "
            f"{top:.3g}. Take dt = {1 / (40 * top):.2g} or less."
        )
    check_frequencies(core, "The source", tops[which], loads.of_terms()[0])


def check_sources(loads: Loads) -> None:
    """Warn of terms that do nothing."""
    for term in loads.idle[:1]:
        if isinstance(term, BoundaryValue):
            warn(
                "A BoundaryValue is 0 at all nodes of the Dirichlet boundary, and does nothing. "
                "Check that the side it should drive is in Boundary(dirichlet=...)."
            )
            continue
        where = f"at {checks.position(term.point)} " if isinstance(term, PointSource) else ""
        warn(
            f"The source {where}lies on the Dirichlet boundary, where u = 0, and does nothing. "
            "Move it inward, leave that side free with Boundary(...), or use a BoundaryValue."
        )


def check_receivers(loads: Loads, points: Floats, weights: sp.csr_array) -> None:
    """Warn of receivers where ``u`` stays 0. ``weights`` gives their values, by global dof."""
    profiles = loads.profiles
    moving = ~profiles.problem.fixed
    if loads.fine is not None:
        driven = loads.fine.driven - profiles.first
        moving[driven[(driven >= 0) & (driven < len(moving))]] = True
    shares = abs(weights)[:, profiles.first : profiles.first + len(moving)] @ moving.astype(float)
    shares = reduce_all(profiles.problem.comm, shares).reshape(len(points), -1).sum(axis=1)
    if (still := shares < 1e-9).any():
        warn(
            f"{still.sum()} of {len(points)} receivers, the first at "
            f"{checks.position(points[still.argmax()])}, lie on the Dirichlet boundary, where "
            "u = 0. Move them inward, or leave that side free with Boundary(...)."
        )


def check_start(core: Core, name: str, field: Field, column: Floats) -> None:
    """Warn of an initial value whose projection ``column`` misses much, or swings too fast."""
    algebra, problem = core.algebra, core.problem
    load = algebra.product("mass", column)
    kept, whole = algebra.dot(column, load), 0.0
    if not core.basis.nodal:
        # Some fields have no values at the nodes.
        with contextlib.suppress(ValueError):
            u = interpolate(name, field, problem.V, problem.options)
            square = fem.assemble_scalar(problem.options.form(problem.mass(u, u)))
            whole = problem.comm.allreduce(square)
    if kept < SHARE * whole:
        warn(
            f"{name} varies on a finer scale than the space carries: {1 - kept / whole:.0%} of its "
            "square is lost. Smooth it, take smaller coarse cells, or use spectral_space with a "
            "higher frequency."
        )
    elif kept > 0:
        eigenvalues, vectors = scipy.linalg.eigh_tridiagonal(*algebra.tridiagonal(column, 8))
        top = eigenvalues[np.searchsorted(np.cumsum(vectors[0] ** 2), SHARE)]
        frequency = math.sqrt(max(top, 0.0)) / (2 * math.pi)
        check_frequencies(core, name, np.array([frequency]), sp.csr_array(load.T))
