"""Bounds of a field on boxes, by interval arithmetic: they prove where it is negligible.

A NumPy callable is given intervals in place of points. Whatever they cannot do raises, and the
field then has no bounds. NaN stands for a bound that is not known.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.lib.mixins import NDArrayOperatorsMixin
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from dolfinx_multiscale.common.arrays import Floats

type Ends = tuple[Any, Any]


class Intervals(NDArrayOperatorsMixin):
    """Arrays of least and greatest values, whose last axis is the box. Truth is 0 to 1."""

    def __init__(self, low: Any, high: Any) -> None:
        self._ends = low, high

    def __getitem__(self, index: Any) -> "Intervals":
        first, *rest = index if isinstance(index, tuple) else (index,)
        if self._ends[0].ndim != 2 or rest not in ([], [slice(None)]):
            raise IndexError("Only components can be picked.")
        return Intervals(*(end[first] for end in self._ends))

    def __bool__(self) -> bool:
        raise TypeError("Intervals have no one truth.")

    def __array__(self, *args: Any, **more: Any) -> Any:
        raise TypeError("Intervals are no array.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **more: Any) -> Any:
        if method != "__call__" or more:
            return NotImplemented
        return Intervals(*_RULES[ufunc.__name__](*map(ends, inputs)))

    def __array_function__(self, function: Any, types: Any, args: Any, more: Any) -> Any:
        return _FUNCTIONS[function.__name__](*args, **more)

    def sum(self, axis: int) -> "Intervals":
        """The sum of the components."""
        if axis != 0 or self._ends[0].ndim != 2:
            raise ValueError("Only components can be added.")
        return Intervals(*(end.sum(axis=0) for end in self._ends))

    def astype(self, kind: Any) -> "Intervals":
        """These intervals, which are doubles already."""
        if np.dtype(kind) != np.float64:
            raise TypeError("Only doubles have bounds.")
        return self

    def ends(self) -> Ends:
        """The least and the greatest values."""
        return self._ends


def ends(value: Any) -> Ends:
    """Of intervals, or of what is the same in all boxes."""
    if isinstance(value, Intervals):
        return value.ends()
    array = np.asarray(value, dtype=np.float64)
    if array.shape[-1:] not in ((), (1,)):
        raise ValueError("An array that is not the same at all points has no bounds.")
    return array, array


def _hull(*values: Any) -> Ends:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _absolute(a: Ends) -> Ends:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _multiply(a: Ends, b: Ends) -> Ends:
    return _hull(*(x * y for x in a for y in b))


def _reciprocal(a: Ends) -> Ends:
    known = np.where((a[0] > 0) | (a[1] < 0), 1.0, np.nan)
    return known / a[1], known / a[0]


def _power(a: Ends, b: Ends) -> Ends:
    if b[0] is not b[1]:
        raise ValueError("Only constant powers have bounds.")
    p = float(b[0])
    result = _hull(*(end ** abs(p) for end in (a if p % 2 else _absolute(a))))
    return _reciprocal(result) if p < 0 else result


def _less(a: Ends, b: Ends) -> Ends:
    """Undecided where the ends come within rounding of each other."""
    slack = 1e-12 * (np.abs(a[1]) + np.abs(b[0]))
    return (a[1] < b[0] - slack) * 1.0, 1.0 - (a[0] > b[1] + slack)


def _truth(a: Ends) -> Ends:
    low, high = _absolute(a)
    return (low > 0) * 1.0, (high != 0) * 1.0


def _where(condition: Any, yes: Any, no: Any) -> Intervals:
    (surely, maybe), a, b = _truth(ends(condition)), ends(yes), ends(no)
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    return Intervals(*(np.where(surely, a[k], np.where(maybe, either[k], b[k])) for k in (0, 1)))


def _rising(function: Callable[..., Any]) -> Callable[..., Ends]:
    return lambda *inputs: (function(*(a[0] for a in inputs)), function(*(a[1] for a in inputs)))


_RISING = np.add, np.exp, np.sqrt, np.tanh, np.minimum, np.maximum
_RULES: dict[str, Callable[..., Ends]] = {
    **{ufunc.__name__: _rising(ufunc) for ufunc in _RISING},
    **dict.fromkeys(("less", "less_equal"), _less),
    **dict.fromkeys(("greater", "greater_equal"), lambda a, b: _less(b, a)),
    **dict.fromkeys(("sin", "cos"), lambda a: (0 * (a[0] + a[1]) - 1, 0 * (a[0] + a[1]) + 1)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda *a: _multiply(*map(_truth, a))),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda *a: _rising(np.fmax)(*map(_truth, a))),
    "negative": lambda a: (-a[1], -a[0]),
    "subtract": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, _reciprocal(b)),
    "absolute": _absolute,
    "square": lambda a: _rising(np.square)(_absolute(a)),
    "power": _power,
    "hypot": lambda a, b: _rising(np.hypot)(_absolute(a), _absolute(b)),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "sum": Intervals.sum,
    "norm": lambda x, axis: np.sqrt(np.square(x).sum(axis)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "zeros_like": lambda x: Intervals(*map(np.zeros_like, ends(x))),
    "vstack": lambda rows: Intervals(*map(np.vstack, zip(*map(ends, rows)))),
    "stack": lambda rows: Intervals(*map(np.stack, zip(*map(ends, rows)))),
}
_UFL: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Division": np.divide, "Power": np.power, "Abs": np.abs, "Sqrt": np.sqrt,
    "Exp": np.exp, "Sin": np.sin, "Cos": np.cos, "Tanh": np.tanh, "Conditional": np.where,
    "MinValue": np.minimum, "MaxValue": np.maximum, "Conj": lambda a: a,
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or,
}  # fmt: skip


def _evaluate(value: Any, x: Intervals) -> Any:
    """A UFL expression without indices to sum over."""
    if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero):
        return float(value)
    if isinstance(value, ufl.SpatialCoordinate):
        return x
    if isinstance(value, fem.Constant):
        return value.value
    first, *others = value.ufl_operands
    if isinstance(value, ufl.classes.Indexed):
        return _evaluate(first, x)[tuple(map(int, others[0]))]
    if isinstance(value, ufl.classes.Product):
        a = _evaluate(first, x)
        return np.square(a) if first == others[0] else a * _evaluate(others[0], x)
    return _UFL[type(value).__name__](*(_evaluate(part, x) for part in value.ufl_operands))


def largest_values(field: Callable[..., Any] | Expr, low: Floats, high: Floats) -> Floats | None:
    """What no component of a field exceeds in size, in each box of ``(3, n)``; or ``None``."""
    x = Intervals(low, high)
    try:
        with np.errstate(all="ignore"):
            if isinstance(field, Expr):
                parts = [field[i] for i in np.ndindex(field.ufl_shape)]
                found = [_evaluate(expand_indices(apply_algebra_lowering(p)), x) for p in parts]
            else:
                found = [*result] if isinstance(result := field(x), list | tuple) else [result]
            sizes = [np.atleast_2d(_absolute(ends(part))[1]).max(axis=0) for part in found]
        return np.broadcast_to(functools.reduce(np.maximum, sizes), low.shape[1])
    except Exception:  # a real fault of the field shows again when it is given points
        return None
