"""Signals."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_multiscale.common import checks


def sampled(*args: object, **more: object) -> None:
    """Not built yet."""
    raise NotImplementedError


def tone_burst(*args: object, **more: object) -> None:
    """Not built yet."""
    raise NotImplementedError


def ricker(frequency: float, delay: float | None = None) -> Callable[[npt.ArrayLike], Any]:
    """The Ricker wavelet, as a function of one time or of an array of times.

    Args:
        frequency: The peak frequency, in cycles per unit of time.
        delay: The time of the peak, whose height is 1. By default ``1.5 / frequency``.
    """
    frequency = checks.positive("frequency", frequency)
    peak = 1.5 / frequency if delay is None else checks.real("delay", delay)
    return _ricker(frequency, peak)


# Equal wavelets are then one object, which a run calls once a step for all its shots.
@functools.lru_cache
def _ricker(frequency: float, peak: float) -> Callable[[npt.ArrayLike], Any]:
    def signal(t: npt.ArrayLike) -> Any:
        square = (np.pi * frequency * np.subtract(t, peak)) ** 2
        return (1 - 2 * square) * np.exp(-square)

    return signal
