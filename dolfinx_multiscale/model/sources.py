"""Sources and signals."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy.typing as npt
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.model.fields import Field

type Signal = Callable[[float], Any]


def _check_signal(signal: Any) -> None:
    if not callable(signal) or isinstance(signal, Expr):
        raise TypeError(
            f"signal must be a function of time, such as ricker(3.0), but is of type "
            f"{type(signal).__name__}."
        )


def steady(t: float) -> float:
    """The signal of a source that is constant in time."""
    return 1.0


@dataclass(frozen=True, eq=False)
class Source:
    """The source ``profile(x) signal(t)``. The profile is assembled once.

    Args:
        profile: Any scalar field.
        signal: Takes a time and returns a number.
    """

    profile: Field
    signal: Signal = steady

    def __post_init__(self) -> None:
        _check_signal(self.signal)


@dataclass(frozen=True, eq=False)
class PointSource:
    """The source ``delta(x - point) signal(t)``.

    Args:
        point: A point in the mesh or on its boundary.
        signal: Takes a time and returns a number.
    """

    point: npt.ArrayLike
    signal: Signal = steady

    def __post_init__(self) -> None:
        point = checks.real_array("point", self.point)
        if point.ndim > 1 or not 1 <= point.size <= 3:
            raise ValueError(f"point must be one point, but has shape {point.shape}.")
        _check_signal(self.signal)


@dataclass(frozen=True, eq=False)
class SpaceTimeSource:
    """A general source ``F(x, t)``. It is assembled on the fine mesh in every step.

    Args:
        function: A NumPy callable ``F(x, t)``, or a UFL expression that holds ``time``.
        time: With a UFL expression, the ``fem.Constant`` that the solver sets to the time.
    """

    function: Callable[..., Any] | Expr
    time: fem.Constant | None = None

    def __post_init__(self) -> None:
        if isinstance(self.function, Expr):
            checks.instance("time", self.time, fem.Constant, "the fem.Constant that stands for t")
            if not any(c is self.time for c in extract_constants(self.function)):
                raise ValueError("The expression does not hold the Constant that is given as time.")
        elif not callable(self.function) or self.time is not None:
            raise TypeError(
                "SpaceTimeSource takes a callable F(x, t) alone, or a UFL expression with time=."
            )


type Term = Source | PointSource | SpaceTimeSource
type AnySource = Field | Term | Sequence[Field | Term] | None


def terms(source: AnySource) -> list[Term]:
    """Any way to state a source, as a flat sum."""
    if source is None:
        return []
    if isinstance(source, Source | PointSource | SpaceTimeSource):
        return [source]
    if isinstance(source, list | tuple):
        return [term for part in source for term in terms(part)]
    return [SpaceTimeSource(source) if _takes_time(source) else Source(source)]


def _takes_time(f: Any) -> bool:
    if not callable(f) or isinstance(f, Expr):
        return False
    try:
        parameters = inspect.signature(f).parameters.values()
    except ValueError:
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def BoundaryValue(*args: object, **more: object) -> None:
    """Not built yet."""
    raise NotImplementedError
