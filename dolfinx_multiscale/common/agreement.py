"""The check that all ranks were given the same arguments."""

import dataclasses
import numbers
import os
import zlib
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

# Of a larger array, which may be a map of a file, evenly spread entries are compared.
_MOST = 1 << 24


def agree(comm: MPI.Comm, /, **arguments: Any) -> None:
    """Raise on all ranks if an argument differs between them. Collective, with one message.

    Call it before other checks, which then fail on all ranks or on none. It compares numbers,
    strings, paths and arrays, also within lists, dictionaries, dataclasses and UFL expressions.
    What is distributed or opaque, such as a Function or a callable, passes.
    """
    if comm.size == 1:
        return
    marks = comm.allgather({name: _digest(value) for name, value in arguments.items()})
    for rank, theirs in enumerate(marks):
        for name in sorted(theirs.keys() | marks[0].keys()):
            if theirs.get(name) != marks[0].get(name):
                raise ValueError(
                    f"{name} must be the same on all ranks, but differs between ranks 0 and "
                    f"{rank}. Give every rank all of it, for instance with comm.bcast, and seed "
                    "random numbers."
                )


def _digest(value: Any) -> int:
    return zlib.crc32(repr(_summary(value)).encode())


def _summary(value: Any) -> Any:
    if value is None or isinstance(value, str | os.PathLike):
        return str(value)
    if isinstance(value, Expr):
        parts = list(ufl.corealg.traversal.traverse_unique_terminals(value))
        known = [t.value for t in parts if isinstance(t, fem.Constant)]
        known += [t.value() for t in parts if isinstance(t, ufl.classes.RealValue)]
        return sorted(map(_digest, known))
    if isinstance(value, Mapping):
        return sorted((_digest(key), _digest(entry)) for key, entry in value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        entries = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return type(value).__name__, [_summary(entry) for entry in entries]
    if isinstance(value, set | frozenset):
        return sorted(map(_digest, value))
    if isinstance(value, list | tuple | range):
        if not _holds_numbers(value):
            return [_summary(entry) for entry in value]
        try:
            value = np.asarray(value)
        except ValueError:
            return [_summary(entry) for entry in value]
    if isinstance(value, numbers.Real | np.generic | np.ndarray):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            return array.shape, array.dtype.kind
        taken = array if array.size <= _MOST else array.flat[:: (array.size // _MOST + 1) | 1]
        # Adding 0 makes one number of -0.0 and 0.0.
        plain = np.add(taken, 0.0, dtype=np.float64, order="C")
        return array.shape, zlib.crc32(plain.tobytes()), np.ma.is_masked(value)
    return "opaque"


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return all(map(_holds_numbers, value))
    return isinstance(value, numbers.Real | np.generic | np.ndarray)
