"""Sources as loads on a space's coefficients."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.mesh.points import as_points
from dolfinx_multiscale.model.sources import (
    AnySource,
    PointSource,
    Signal,
    Source,
    SpaceTimeSource,
    terms,
)
from dolfinx_multiscale.space.core import Core


class Loads:
    """The loads of several runs, one column each. Collective.

    Attributes:
        general: Whether a term needs assembly, and so all ranks, in every step.
        signals: The distinct signals of the other terms.
    """

    def __init__(self, core: Core, sources: Sequence[AnySource]) -> None:
        self._algebra = algebra = core.algebra
        problem = core.problem
        rule, v = problem.load_rule(), ufl.TestFunction(problem.V)
        self._runs = len(sources)
        every = [(run, term) for run, source in enumerate(sources) for term in terms(source)]
        spread = [(run, term) for run, term in every if isinstance(term, Source)]
        pointed = [(run, term) for run, term in every if isinstance(term, PointSource)]
        self._general = [
            (run, _assembler(core, term))
            for run, term in every
            if isinstance(term, SpaceTimeSource)
        ]
        self.general = bool(self._general)

        profiles = [sp.csr_array((0, len(algebra.rows)))]
        for _, source in spread:
            load = core.load(rule.finite("source", source.profile) * v * rule.dx)
            profiles.append(sp.csr_array(algebra.held(load).T))
        if pointed:
            d = problem.mesh.geometry.dim
            points = [as_points("point", [np.ravel(term.point)], d) for _, term in pointed]
            profiles.append(core.sampling("The point source", np.vstack(points))[:, algebra.rows])
        self._profiles = sp.vstack(profiles, format="csr")
        self._run_of = np.array([run for run, _ in spread + pointed], dtype=np.int64)
        # Shots mostly share one signal, which is then called once a step.
        signals = [term.signal for _, term in spread] + [term.signal for _, term in pointed]
        place = {id(signal): signal for signal in signals}
        self.signals = list(place.values())
        number = {key: i for i, key in enumerate(place)}
        self._signal_of = np.array([number[id(signal)] for signal in signals], dtype=np.int64)

    def terms(self, runs: slice) -> tuple[sp.csr_array, Ints, Ints]:
        """For each term of some runs: its profile, its run among these, and its signal."""
        chosen = np.flatnonzero((self._run_of >= runs.start) & (self._run_of < runs.stop))
        return self._profiles[chosen], self._run_of[chosen] - runs.start, self._signal_of[chosen]

    def adder(self, runs: slice | None = None) -> Callable[[float, Floats], None]:
        """``add(t, out)``, which adds the loads of some runs, by default all, to its columns."""
        begin, end, _ = (runs or slice(None)).indices(self._runs)
        profiles, run_of, signal_of = self.terms(slice(begin, end))
        entries = profiles.tocoo()
        target = entries.col.astype(np.int64) * (end - begin) + run_of[entries.row]
        target, slot = np.unique(target, return_inverse=True)
        signal = signal_of[entries.row]
        matrix = sp.csc_array((entries.data, (slot, signal)), (len(target), len(self.signals)))
        everywhere = len(target) == len(self._algebra.rows) * (end - begin)
        where = slice(None) if everywhere else target
        weights = matrix.toarray() if len(self.signals) == 1 else matrix

        def add(t: float, out: Floats) -> None:
            if self.signals:
                values = [sample(signal, t) for signal in self.signals]
                load = weights[:, 0] * values[0] if len(values) == 1 else weights @ np.array(values)
                out.reshape(-1)[where] += load
            for run, assemble in self._general:
                out[:, run] += assemble(t)[:, 0]

        return add


def sample(signal: Signal, t: float) -> float:
    """A signal's value, checked."""
    result = signal(t)
    if not isinstance(result, float) and (
        np.ndim(result) or np.asarray(result).dtype.kind not in "biuf"
    ):
        raise TypeError(f"signal must return a real number, but gave {result!r} at t = {t:g}.")
    value = float(result)
    if not math.isfinite(value):
        raise ValueError(f"signal must be finite, but is {value} at t = {t:g}.")
    return value


def _assembler(core: Core, source: SpaceTimeSource) -> Callable[[float], Floats]:
    problem, algebra = core.problem, core.algebra
    rule, time = problem.load_rule(), source.time
    if time is not None:
        value: Expr = source.function

        def advance(t: float) -> None:
            time.value = t
    else:
        value, advance = rule.sampler("source", source.function, 0.0)
    form = problem.options.form(rule.field("source", value) * ufl.TestFunction(problem.V) * rule.dx)

    def assemble(t: float) -> Floats:
        advance(t)
        load = algebra.held(core.load(form))
        if not math.isfinite(algebra.total(load.sum())):
            rule.finite(f"source at t = {t:g}", value)
        return load

    return assemble
