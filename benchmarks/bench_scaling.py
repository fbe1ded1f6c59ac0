"""How the offline stage scales with size, ranks and threads. Each case is a process of its own.

The spectral space is built on one generated medium of stiff grains and on 4 by 4 mirror images of
it, with as many pixels to a wavelength: 16 times the unknowns and the modes.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import peers
from scipy.ndimage import gaussian_filter


def grains(n: int, copies: int) -> np.ndarray:
    """Grains of 100 in a matrix of 1, some 15 pixels wide, mirrored into copies along each axis."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), 4.0)
    a = np.where(noise > np.quantile(noise, 0.7), 100.0, 1.0)
    return np.pad(a, (0, (copies - 1) * n), "symmetric")


def measure(method: str, *case: object) -> None:
    """Print the time, memory and unknowns of one case."""
    # Imported here, since a process that has started MPI cannot launch mpiexec.
    from cases import rough_case, unit_box
    from harness import best_of, peak_gb, report

    import dolfinx_multiscale as dms

    def spectral(n: int, copies: int) -> tuple[float, dms.Space]:
        fine = unit_box("quadrilateral", n * copies)
        a = dms.raster(fine, grains(n, copies))
        settings = {"frequency": 12 * n * copies / 800, "boundary": dms.Boundary()}
        return best_of(1, lambda: dms.spectral_space(fine, a, **settings))

    def lod(cell: str, n: int, factor: int, layers: int) -> tuple[float, dms.Space]:
        pair, a = rough_case(cell, n, factor)
        settings = {"layers": layers, "interpolation": "averaged"}
        return best_of(1, lambda: dms.lod_space(pair, a, **settings))

    build, tiny = (spectral, (100, 1)) if method == "spectral" else (lod, (case[0], 2, 2, 1))
    build(*tiny)  # to compile
    idle = peak_gb()
    seconds, space = build(*case)
    report(json.dumps({"seconds": seconds, "gb": peak_gb(), "idle": idle, "dim": space.dim}))


def launch(*case: object, ranks: int = 1, threads: bool = False) -> dict[str, float]:
    """The best of two runs of :func:`measure`, in new processes: all sizes touch fresh memory."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [sys.executable, __file__, "--case", json.dumps(case)]
    settings = {name: value for name, value in os.environ.items() if name not in peers.ONE_THREAD}
    # Under MPI the library must itself keep to one thread.
    settings |= {} if threads or ranks > 1 else peers.ONE_THREAD
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    runs = [json.loads(subprocess.check_output(launcher + command, env=settings)) for _ in range(2)]
    return min(runs, key=lambda run: run["seconds"])


def compare(name: str, case: tuple, threads: bool) -> dict[str, float]:
    """Print one case on one rank and on two, and return the former."""
    one = launch(*case)
    print(
        f"{name}, {one['dim']} unknowns: {one['seconds']:.2f} s and {one['gb']:.2f} GB, of which "
        f"{one['idle']:.2f} GB before the mesh",
        flush=True,
    )
    two = launch(*case, ranks=2)
    print(
        f"  two ranks: {one['seconds'] / two['seconds']:.2f} times faster, "
        f"{two['gb'] / one['gb']:.0%} of the memory on each",
        flush=True,
    )
    if threads:
        ratio = one["seconds"] / launch(*case, threads=True)["seconds"]
        print(f"  one rank, all cores: {ratio:.2f} times faster", flush=True)
    return one


def main() -> None:
    """Print times and ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--size", type=int, help="pixels a side of the smaller case: 400, LOD 512")
    parser.add_argument("--lod", action="store_true", help="lod_space in place of spectral_space")
    parser.add_argument("--threads", action="store_true", help="also one rank on all cores")
    parser.add_argument("--with-3d", action="store_true", help="also LOD at 16^3 / 128^3: 10 GB")
    args = parser.parse_args()
    if args.case:
        return measure(*args.case)
    runs = []
    for copies in (1, 4):
        if args.lod:
            n = copies * ((args.size or 512) // 16)
            name, case = f"{n}^2 / {16 * n}^2", ("lod", "quadrilateral", n, 16, 2)
        else:
            n = args.size or 400
            name, case = f"{copies * n}^2", ("spectral", n, copies)
        runs.append(compare(name, case, args.threads))
    print(f"16 times the unknowns: {runs[1]['seconds'] / runs[0]['seconds']:.1f} times the time")
    if args.with_3d:
        cube = launch("lod", "hexahedron", 16, 8, 1)
        print(f"16^3 / 128^3, one layer: {cube['seconds']:.0f} s and {cube['gb']:.1f} GB")


if __name__ == "__main__":
    main()
