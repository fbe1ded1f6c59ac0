"""A user's model or image as an array."""

import itertools
import math
import operator
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import numpy.typing as npt

from dolfinx_multiscale.common import checks
from dolfinx_multiscale.common.extras import optional
from dolfinx_multiscale.common.memory import require_room
from dolfinx_multiscale.io.images import read_picture, read_tiff
from dolfinx_multiscale.io.text_grids import read_text

type _Array = npt.NDArray[Any]

_ENDINGS = {
    ".npy": (".npy",),
    ".npz": (".npz",),
    "SEG-Y": (".sgy", ".segy"),
    "TIFF": (".tif", ".tiff"),
    "a picture": (".png", ".bmp", ".gif", ".jpg", ".jpeg", ".pgm"),
    "raw binary": (".raw", ".bin"),
    "text": (".txt", ".csv", ".tsv", ".asc", ".prn"),
    "a workbook": (".xlsx", ".xls", ".ods"),
}
_SEGY_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)


def read_grid(
    path: str | os.PathLike[str],
    *,
    shape: int | Sequence[int] | None = None,
    dtype: npt.DTypeLike | None = None,
    key: str | int | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
) -> _Array:
    """A model or image as an array, with rows as they are in the file. Each rank reads it whole.

    The ending names the format: ``.npy``, ``.npz``, ``.sgy``, ``.png``, ``.tif``, ``.raw``,
    ``.txt``, ``.csv`` and their like. Any other is raw binary if ``dtype`` is given, and else text.

    A picture has its top row first, so :func:`raster` wants ``grid[::-1]``. A row of SEG-Y is a
    trace, so there it wants ``grid.T[::-1]``. Only a picture in true colours has an axis for them.

    Args:
        path: The file.
        shape: Of raw binary, or of text whose lines are not its rows; the last axis runs fastest.
            In other formats it may only split axes.
        dtype: What raw binary holds, such as ``"uint8"`` or the big-endian ``">f4"``. Other
            formats are converted to it.
        key: The name or position of the array, in an ``.npz`` that has several.
        decimal: ``"."`` or ``","``, for text that leaves its decimal mark open.
        skip_rows: Lines of text to pass over. Titles and comments need none.

    Raises:
        ValueError: If the file is damaged or ambiguous, or claims more than the memory.
    """
    checks.instance("path", path, str | os.PathLike, "a path")  # type: ignore[arg-type]
    file = Path(path).expanduser()
    sizes = None
    if shape is not None:
        sizes = tuple(checks.integer("shape", n, 1) for n in np.ravel(np.array(shape, object)))
    number = None if dtype is None else np.dtype(dtype)
    if number is not None and number.kind not in "biuf":
        raise TypeError(f"dtype must be a type of real numbers, but is {number}.")
    kinds = (kind for kind, endings in _ENDINGS.items() if file.suffix.lower() in endings)
    kind = next(kinds, "text" if number is None else "raw binary")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if skip_rows is not None:
        checks.integer("skip_rows", skip_rows, 0)
    meant = {"key": (key, ".npz"), "decimal": (decimal, "text"), "skip_rows": (skip_rows, "text")}
    for name, (value, owner) in meant.items():
        if value is not None and kind != owner:
            raise ValueError(f"{name} is for {owner}, but {file} is read as {kind}.")
    with file.open("rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        try:
            if size == 0:
                raise ValueError("it is empty.")
            match kind:
                case ".npy":
                    grid = _read_npy(stream, size)
                case ".npz":
                    grid = _read_npz(stream, key)
                case "SEG-Y":
                    grid = _read_segy(file, stream.read(3600))
                case "TIFF":
                    grid = read_tiff(file)
                case "a picture":
                    grid = read_picture(file)
                case "raw binary":
                    grid = _read_raw(stream, size, sizes, number)
                case "text":
                    require_room(12 * size, "parsing it")
                    grid = read_text(stream.read(), sizes, decimal, skip_rows)
                case _:
                    raise ValueError("save the sheet as CSV.")
            return _converted(_reshaped(grid, sizes), number)
        except (ImportError, Warning):
            raise
        except Exception as error:
            # Each library has errors of its own for a damaged file, and none names the file.
            raise ValueError(f"{file} cannot be read as {kind}: {error}") from None


def _read_npy(stream: IO[bytes], size: int) -> _Array:
    npy = np.lib.format
    if stream.read(6) != npy.MAGIC_PREFIX:
        raise ValueError("numpy.save did not write it. Give it the ending of its format.")
    stream.seek(0)
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"it must hold real numbers, but holds the type {dtype}.")
    needed = math.prod(shape) * dtype.itemsize
    require_room(needed, f"its shape {shape}")
    if needed > size - stream.tell():
        raise ValueError(f"it is truncated: its shape {shape} needs {needed:,} bytes.")
    stream.seek(0)
    return npy.read_array(stream)


def _read_npz(stream: IO[bytes], key: str | int | None) -> _Array:
    with zipfile.ZipFile(stream) as archive:
        members = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        names = list(members)
        if key is None and len(names) == 1:
            key = 0
        if key not in (*names, *range(len(names))):
            raise ValueError(f"key must name one of its arrays {names}, but is {key!r}.")
        entry = members[key if isinstance(key, str) else names[key or 0]]
        with archive.open(entry) as member:
            return _read_npy(member, entry.file_size)


def _read_segy(path: Path, headers: bytes) -> _Array:
    segyio = optional("segyio", "files", f"Reading {path.name}")
    code = headers[3224:3226]
    orders = [o for o in ("big", "little") if int.from_bytes(code, o) in _SEGY_FORMATS]
    if not orders:
        raise ValueError(
            "its header names no known format of samples. If it has no headers, give it the "
            "ending .raw, with shape= and dtype=."
        )
    with segyio.open(str(path), ignore_geometry=True, endian=orders[0]) as file:
        require_room(file.tracecount * len(file.samples) * file.dtype.itemsize, "its traces")
        traces = file.trace.raw[:]
        lines = [file.attributes(field)[:] for field in (segyio.su.iline, segyio.su.xline)]
    # The traces of a cube fill a grid of inline and crossline numbers.
    for slow, fast in (lines, lines[::-1]):
        count = len(np.unique(slow))
        if 1 < count < len(slow) and len(slow) % count == 0:
            slow, fast = slow.reshape(count, -1), fast.reshape(count, -1)
            if (slow == slow[:, :1]).all() and (fast == fast[0]).all() and np.ptp(fast):
                return traces.reshape(*slow.shape, -1)
    return traces


def _read_raw(
    stream: IO[bytes], size: int, shape: tuple[int, ...] | None, dtype: np.dtype[Any] | None
) -> _Array:
    if shape is None or dtype is None:
        raise ValueError(f"its {size:,} bytes do not say what they are. Give shape= and dtype=.")
    needed = math.prod(shape) * dtype.itemsize
    require_room(needed, f"the shape {shape}")
    wrong = ValueError(f"it has {size:,} bytes, but {shape} values of {dtype} take {needed:,}.")
    if size == needed:
        values = np.fromfile(stream, dtype)
    else:
        # Fortran's unformatted records stand between two copies of their length.
        count, odd = divmod(size - needed, 8)
        if odd or count < 1 or needed % (count * dtype.itemsize):
            raise wrong
        marker, length = np.dtype("u4").newbyteorder(dtype.byteorder), needed // count
        layout = [("head", marker), ("values", dtype, length // dtype.itemsize), ("tail", marker)]
        records = np.fromfile(stream, np.dtype(layout))
        if (records["head"] != length).any() or (records["tail"] != length).any():
            raise wrong
        values = records["values"].ravel()
    sample = values[:: len(values) // 10_000 + 1]
    if dtype.kind == "f" and _wild_share(sample) > 0.05 and not _wild_share(sample.byteswap()):
        warnings.warn(
            f"{stream.name} holds absurd numbers as {dtype.str!r}, and none in the other byte "
            f"order. You may mean dtype={dtype.newbyteorder().str!r}.",
            stacklevel=3,
        )
    return values


def _wild_share(values: _Array) -> float:
    with np.errstate(invalid="ignore"):
        size = np.abs(values.astype(np.float64))
    return 1 - float(np.mean((size == 0) | ((size > 1e-30) & (size < 1e30))))


def _reshaped(grid: _Array, shape: tuple[int, ...] | None) -> _Array:
    if grid.ndim == 0 or grid.size == 0:
        raise ValueError(f"it holds no grid, but an array of shape {grid.shape}.")
    if shape is None:
        return grid
    if math.prod(shape) != grid.size:
        raise ValueError(
            f"it has {grid.size:,} values, but shape {shape} has {math.prod(shape):,}."
        )
    had, wanted = ({1, *itertools.accumulate(s, operator.mul)} for s in (grid.shape, shape))
    if not had <= wanted:
        raise ValueError(f"it has the shape {grid.shape}, whose rows {shape} would mix.")
    return grid.reshape(shape)


def _converted(grid: _Array, dtype: np.dtype[Any] | None) -> _Array:
    if grid.dtype.kind not in "biuf":
        raise ValueError(f"it must hold real numbers, but holds the type {grid.dtype}.")
    target = (grid.dtype if dtype is None else dtype).newbyteorder("=")
    with np.errstate(all="ignore"):
        result = grid.astype(target, copy=not grid.flags.writeable)
    if not np.can_cast(grid.dtype, target):
        lost = np.isinf(result) != np.isinf(grid) if target.kind == "f" else result != grid
        if lost.any():
            raise ValueError(f"its value {grid[lost][0]} does not fit dtype {target}.")
    return result
