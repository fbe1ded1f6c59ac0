"""How the offline stage scales with ranks, threads and size. Each case is a process of its own."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import peers


def measure(cell: str, n: int, factor: int, layers: int, repeats: int) -> None:
    """Print the time and memory of one case, and what a rank sends to others."""
    # Imported here, since a process that has started MPI cannot launch mpiexec.
    from cases import rough_case
    from harness import best_of, peak_gb, report

    import dolfinx_multiscale as dms
    from dolfinx_multiscale.mesh import halo

    settings = {"layers": layers, "interpolation": "averaged"}
    dms.lod_space(*rough_case(cell, 2, 2), **settings)
    idle = peak_gb()
    pair, a = rough_case(cell, n, factor)
    sent, swap = [], halo.swap

    def counted(comm: object, rows: object, *rest: object, **more: object) -> object:
        sent.append(rows.nbytes)
        return swap(comm, rows, *rest, **more)

    with mock.patch.object(halo, "swap", counted):
        seconds = best_of(repeats, lambda: dms.lod_space(pair, a, **settings))[0]
    result = {"seconds": seconds, "gb": peak_gb(), "idle": idle}
    report(json.dumps(result | {"mb": sum(sent) / repeats / 1e6, "messages": len(sent) // repeats}))


def launch(*case: object, ranks: int = 1, threads: bool = False) -> dict[str, float]:
    """Run :func:`measure` in new processes."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [sys.executable, __file__, "--case", json.dumps(case)]
    settings = {name: value for name, value in os.environ.items() if name not in peers.ONE_THREAD}
    # Under MPI the library must itself keep to one thread.
    settings |= {} if threads or ranks > 1 else peers.ONE_THREAD
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    return json.loads(subprocess.check_output(launcher + command, env=settings))


def main() -> None:
    """Print times and ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--with-3d", action="store_true", help="also 16^3 / 128^3: minutes, 10 GB")
    args = parser.parse_args()
    if args.case:
        return measure(*args.case)
    alone = {}
    for n, repeats in ((32, 5), (128, 2)):
        case = "quadrilateral", n, 16, 2, repeats
        one = alone[n] = launch(*case)
        two, threaded = launch(*case, ranks=2), launch(*case, threads=True)
        print(
            f"{n}^2 / {16 * n}^2: {one['seconds']:.2f} s and {one['gb']:.2f} GB, of which "
            f"{one['idle']:.2f} GB before any mesh\n"
            f"  two ranks: {one['seconds'] / two['seconds']:.2f} times faster, "
            f"{two['gb'] / one['gb']:.0%} of the memory on each; a rank sends {two['mb']:.1f} MB "
            f"in {two['messages']} halo exchanges\n"
            f"  one rank, all cores: {one['seconds'] / threaded['seconds']:.2f} times faster",
            flush=True,
        )
    print(
        f"16 times the unknowns: {alone[128]['seconds'] / alone[32]['seconds']:.1f} times the time"
    )
    if args.with_3d:
        cube = launch("hexahedron", 16, 8, 1, 1)
        print(f"16^3 / 128^3, one layer: {cube['seconds']:.0f} s and {cube['gb']:.1f} GB")


if __name__ == "__main__":
    main()
