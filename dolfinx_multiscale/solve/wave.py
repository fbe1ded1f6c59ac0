"""The wave equation on any space."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.memory import machine_bytes
from dolfinx_multiscale.common.parallel import collective, even_split, gather_all, petsc_comm
from dolfinx_multiscale.common.work import one_blas_thread, progress
from dolfinx_multiscale.mesh.points import as_points
from dolfinx_multiscale.model.fields import Field
from dolfinx_multiscale.model.sources import AnySource
from dolfinx_multiscale.solve.loads import Loads
from dolfinx_multiscale.solve.moments import traces_by_moments
from dolfinx_multiscale.solve.series import series_path, time_series
from dolfinx_multiscale.solve.stepper import (
    GeneralizedAlpha,
    Motion,
    Stepper,
    check_stability,
    march,
)
from dolfinx_multiscale.space.space import Space, core_of


class _Run:
    """The checked arguments of a run, with loads and initial values on the coefficients."""

    def __init__(
        self,
        space: Space,
        t_end: float,
        dt: float,
        sources: Sequence[AnySource],
        u0: Field | None,
        v0: Field | None,
        stepper: Stepper | None,
        projection: str,
        receivers: npt.ArrayLike | None = None,
    ) -> None:
        core = core_of(space)
        dt = checks.positive("dt", dt)
        if (t_end := checks.real("t_end", t_end)) < 0:
            raise ValueError(f"t_end must be 0 or more, but is {t_end}.")
        checks.choice("projection", projection, ("l2", "ritz"))
        self.stepper = GeneralizedAlpha() if stepper is None else stepper
        checks.instance("stepper", self.stepper, Stepper, "GeneralizedAlpha(), Leapfrog() or such")
        self.steps = math.ceil(t_end / dt * (1 - 1e-12))
        self.t_end, self.dt = t_end, t_end / self.steps if self.steps else dt
        self.core, self.comm = core, petsc_comm(space.function_space.mesh.comm)
        d = space.function_space.mesh.geometry.dim
        points = as_points("receivers", [] if receivers is None else receivers, d)
        with one_blas_thread():
            self.algebra = algebra = core.algebra
            self.sampling = sp.csr_array((0, len(algebra.rows)))
            if len(points):
                self.sampling = core.sampling("The receiver", points)[:, algebra.rows]
            check_stability(core, self.stepper, self.dt)
            self.loads = Loads(core, sources)
            rest = np.zeros((len(algebra.rows), 1))
            self.start = [
                rest if field is None else core.project(name, field, projection)
                for name, field in (("u0", u0), ("v0", v0))
            ]
        self._functions: dict[str, fem.Function] = {}

    def record(self, *shape: int) -> Floats:
        """Room for results, where one axis is time. Collective."""
        with collective(self.comm):
            if (size := 8.0 * math.prod(shape)) > machine_bytes():
                raise ValueError(
                    f"t_end / dt gives {self.steps:.3g} steps, whose record needs {size / 1e9:.3g} "
                    "GB. Take a larger dt or fewer receivers, or loop over wave_steps."
                )
        return np.empty(shape)

    def time(self, step: int) -> float:
        return self.t_end if step == self.steps else step * self.dt

    def motions(self, runs: slice = slice(0, 1)) -> Iterator[Motion]:
        u, v = (np.repeat(start, runs.stop - runs.start, axis=1) for start in self.start)
        return march(self.algebra, self.stepper, self.dt, self.steps, u, v, self.loads.adder(runs))

    def energy(self, motion: Motion, step: int) -> float:
        if not math.isfinite(energy := motion.energy(self.algebra)):
            raise RuntimeError(f"The solution is no longer finite at t = {self.time(step):g}.")
        return energy

    def function(self, name: str, held: Floats) -> fem.Function:
        """The one Function of this name, filled with a column."""
        if name not in self._functions:
            self._functions[name] = fem.Function(self.core.problem.V, name=name)
        return self.core.fill(self._functions[name], self.algebra.owned(held))


class WaveState:
    """The wave at one time.

    Attributes:
        t (float): The time.
        energy (float): Kinetic plus potential energy.
    """

    def __init__(self, run: _Run, step: int, motion: Motion) -> None:
        self.t, self.energy = run.time(step), run.energy(motion, step)
        self._run, self._u, self._v = run, motion.u.copy(), motion.v.copy()

    @property
    def u(self) -> fem.Function:
        """The solution, computed when read, into one Function that all states share. Collective."""
        return self._run.function("u", self._u)

    @property
    def v(self) -> fem.Function:
        """The velocity, likewise."""
        return self._run.function("v", self._v)


@dataclass(frozen=True, eq=False)
class WaveResult:
    """What :func:`solve_wave` returns. The arrays are the same on all ranks.

    Attributes:
        times: The time of every step, from 0 to ``t_end``.
        energy: Kinetic plus potential energy at those times.
        traces: The solution by time and receiver.
        u: The solution at ``t_end``.
        v: The velocity at ``t_end``.
    """

    times: Floats
    energy: Floats
    traces: Floats
    u: fem.Function
    v: fem.Function


def wave_steps(
    space: Space,
    *,
    t_end: float,
    dt: float,
    source: AnySource = None,
    u0: Field | None = None,
    v0: Field | None = None,
    stepper: Stepper | None = None,
    projection: str = "l2",
) -> Iterator[WaveState]:
    """Yield the state at ``t = 0`` and after each step. Collective.

    The arguments are those of :func:`solve_wave`.
    """
    run = _Run(space, t_end, dt, [source], u0, v0, stepper, projection)
    return (WaveState(run, step, motion) for step, motion in enumerate(run.motions()))


def solve_wave(
    space: Space,
    *,
    t_end: float,
    dt: float,
    source: AnySource = None,
    u0: Field | None = None,
    v0: Field | None = None,
    stepper: Stepper | None = None,
    receivers: npt.ArrayLike | None = None,
    output: str | os.PathLike[str] | None = None,
    every: int = 1,
    projection: str = "l2",
) -> WaveResult:
    """Solve ``density u_tt - div(a grad u) = F`` from ``t = 0``. Collective.

    Args:
        space: Any space.
        t_end: The last time.
        dt: The time step. If it does not divide ``t_end``, the next smaller one that does.
        source: A :class:`Source`, :class:`PointSource` or :class:`SpaceTimeSource`; a field, which
            is constant in time; or a list of these, which is their sum.
        u0: The initial value: a field, or coefficients as ``Space.prolong`` takes them. By
            default 0.
        v0: The initial velocity, likewise.
        stepper: By default ``GeneralizedAlpha(rho_inf=1.0)``.
        receivers: Points at which to record the solution, as an array of shape ``(n, d)``.
        output: A path for a time series of the field ``u``, ending in ``.bp`` or ``.xdmf``.
            Missing folders are made, and an earlier series is replaced.
        every: Write ``output`` at every so many steps, from ``t = 0``.
        projection: How ``u0`` and ``v0`` enter the space: ``"l2"`` or ``"ritz"``.
    """
    every = checks.integer("every", every, 1)
    path = None if output is None else series_path(output)
    run = _Run(space, t_end, dt, [source], u0, v0, stepper, projection, receivers)
    energy, traces = run.record(run.steps + 1), run.record(run.steps + 1, run.sampling.shape[0])
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        bar = stack.enter_context(progress(run.comm, "Time steps", run.steps + 1))
        if path is not None:
            write = stack.enter_context(time_series(path, run.function("u", run.start[0])))
        for step, motion in enumerate(run.motions()):
            energy[step] = run.energy(motion, step)
            if traces.size:
                traces[step] = run.sampling @ motion.u[:, 0]
            if path is not None and step % every == 0:
                run.function("u", motion.u)
                write(run.time(step))
            bar.update()
        u, v = run.function("u", motion.u), run.function("v", motion.v)
    times = np.linspace(0.0, run.t_end, run.steps + 1)
    return WaveResult(times, energy, run.algebra.total(traces), u, v)


def solve_shots(
    space: Space,
    sources: Sequence[AnySource],
    *,
    t_end: float,
    dt: float,
    receivers: npt.ArrayLike,
    u0: Field | None = None,
    v0: Field | None = None,
    stepper: Stepper | None = None,
    projection: str = "l2",
) -> Floats:
    """Solve for many sources at once, with one factorization. Collective.

    Args:
        space: Any space.
        sources: One source for each shot, in any form that :func:`solve_wave` takes.
        t_end: The last time.
        dt: The time step. If it does not divide ``t_end``, the next smaller one that does.
        receivers: Points at which to record, as an array of shape ``(n, d)``.
        u0: The initial value of every shot.
        v0: The initial velocity of every shot.
        stepper: By default ``GeneralizedAlpha(rho_inf=1.0)``.
        projection: How ``u0`` and ``v0`` enter the space: ``"l2"`` or ``"ritz"``.

    Returns:
        The traces by shot, time and receiver, the same on all ranks. The times are
        ``np.linspace(0, t_end, traces.shape[1])``.
    """
    checks.instance("sources", sources, Sequence, "a list with one source for each shot")
    run = _Run(space, t_end, dt, sources, u0, v0, stepper, projection, receivers)
    comm = run.comm
    # Where each rank holds the whole space, the ranks share the shots out.
    shared = run.algebra.replicated and not run.loads.general
    begin, end = even_split(comm, len(sources))[comm.rank :][:2] if shared else (0, len(sources))
    traces = run.record(int(end - begin), run.steps + 1, run.sampling.shape[0])
    with ExitStack() as stack:
        if shared:
            stack.enter_context(collective(comm))
        stack.enter_context(one_blas_thread())
        mine = slice(begin, end)
        plain = shared and not (run.algebra.damped or run.core.basis.nodal or np.any(run.start))
        given = run.algebra, run.stepper, run.dt, run.loads, mine, run.sampling
        if end > begin and not (plain and traces_by_moments(*given, traces)):
            bar = stack.enter_context(progress(comm, "Time steps", run.steps + 1))
            for step, motion in enumerate(run.motions(mine)):
                traces[:, step] = (run.sampling @ motion.u).T
                bar.update()
            run.energy(motion, run.steps)
    return gather_all(comm, traces) if shared else run.algebra.total(traces)
