"""Checks of plain arguments, with messages that name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import numpy.typing as npt


def real(name: str, value: Any) -> float:
    """``value`` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but is {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}.")
    # By its digits, so that a single-precision 0.01 still divides 1.
    return float(str(value) if isinstance(value, np.floating) else value)


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, but is {value}.")
    return number


def integer(name: str, value: Any, least: int) -> int:
    """``value`` as an int of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of {least} or more, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be an integer of {least} or more, but is {value}.")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """``value``, which must be one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}.")
    return value


def instance(name: str, value: Any, kind: type, expected: str) -> None:
    """Refuse a ``value`` that is no ``kind``; ``expected`` says what would work."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {expected}, but is of type {type(value).__name__}.")


def real_array(name: str, value: Any) -> npt.NDArray[np.float64]:
    """``value`` as native doubles, from any real type and memory layout."""
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = np.ma.array(value)
    if np.ma.is_masked(value):
        first = tuple(int(i) for i in np.argwhere(np.ma.getmaskarray(value))[0])
        raise ValueError(f"{name} has masked entries, the first at {first}. Fill them first.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}.")
    return array.astype(np.float64, copy=False)


def position(point: npt.ArrayLike) -> str:
    """A point as it is quoted in messages."""
    x = np.ravel(point).astype(np.float64)
    x = np.where(np.abs(x) < 1e-13 * np.abs(x[np.isfinite(x)]).max(initial=0), 0.0, x)
    return "(" + ", ".join(f"{c:.10g}" for c in x) + ")"
