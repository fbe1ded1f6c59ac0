"""Pictures and stacks of them, as arrays of grey values or labels where they are such."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_multiscale.common.extras import optional
from dolfinx_multiscale.common.memory import require_room


def read_picture(path: Path) -> npt.NDArray[Any]:
    """A PNG, or another format that Pillow reads."""
    imageio = optional("imageio.v3", "files", f"Reading {path.name}")
    with path.open("rb") as stream:
        start = stream.read(26)
    if start.startswith(b"\x89PNG"):
        width, height, bits, colour = struct.unpack(">IIBB", start[16:])
        require_room(width * height * math.ceil(bits / 8), f"its {height} by {width} pixels")
        if bits == 16 and colour:
            raise ValueError("its 16-bit channels would be cut to 8. Save it as grey, or as TIFF.")
    with imageio.imopen(path, "r", plugin="pillow") as file:
        if (frames := file.properties(index=...).n_images) > 1:
            raise ValueError(f"it has {frames} frames. Save a stack as TIFF.")
        pixels = file.read(index=0)
        if pixels.ndim == 3:
            pixels = _plain(pixels)
        if pixels.ndim == 3 and file.metadata(index=0)["mode"] == "P":
            return file.read(index=0, mode="P")
    return pixels


def read_tiff(path: Path) -> npt.NDArray[Any]:
    """A TIFF of one page or many."""
    with optional("tifffile", "files", f"Reading {path.name}").TiffFile(path) as file:
        series = file.series
        if len(shapes := {each.shape for each in series}) != 1:
            raise ValueError(f"it must hold pictures of one size, but has {sorted(shapes)}.")
        require_room(sum(math.prod(s.shape) * s.dtype.itemsize for s in series), "its pixels")
        _check_whole(file, path.stat().st_size)
        # A stack that was written page by page has a series for each.
        pixels = np.stack([s.asarray() for s in series]) if series[1:] else series[0].asarray()
        return _plain(pixels) if series[0].axes.endswith("S") else pixels


def _check_whole(file: Any, size: int) -> None:
    """Refuse a cut stack, of which tifffile would give the pages that are left."""
    last, layout = file.pages[-1], file.tiff
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(layout.offsetsize)
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts)))
    announced = (file.imagej_metadata or {}).get("images", 1)
    found = sum(each.size for each in file.series) // file.pages[0].size
    if any(link) or len(link) < layout.offsetsize or end > size or announced > found:
        raise ValueError("it is truncated.")


def _plain(pixels: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Without a last axis's channels that say nothing: an even opacity, and copies of grey."""
    if pixels.shape[-1] in (2, 4) and (pixels[..., -1] == pixels[..., -1].flat[0]).all():
        pixels = pixels[..., :-1]
    return pixels[..., 0] if (pixels == pixels[..., :1]).all() else pixels
