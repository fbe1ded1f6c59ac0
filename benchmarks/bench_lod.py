"""The whole of ``lod_space`` on one thread, beside the peers that are given.

A peer is timed only if you name a copy of it. Link it against OpenBLAS.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import peers
from cases import pixels, rough_case
from harness import best_of, one_thread, report

import dolfinx_multiscale as dms
from dolfinx_multiscale.kernels import patches

# cell, coarse cells along a side, factor, layers
CASES = [("quadrilateral", 32, 16, 2), ("triangle", 16, 16, 2), ("hexahedron", 8, 6, 1)]

FIRST_CALL = """
import time, cases, dolfinx_multiscale as dms
start = time.perf_counter()
dms.lod_space(*cases.rough_case("quadrilateral", 4, 4), interpolation="averaged")
print(time.perf_counter() - start)
"""

DEFAULTS = """
import sys, time, numpy as np, cases, harness, dolfinx_multiscale as dms
harness.one_thread()
image, boundary = np.load(sys.argv[1]), dms.Boundary(absorbing=lambda x: x[0] > -1)
for n in (3, int(sys.argv[2])):
    fine = cases.unit_box("quadrilateral", 20 * n)
    a = dms.raster(fine, np.where(image[: 20 * n, : 20 * n], 100.0, 1.0))
    pair, start = dms.MeshPair.overlay(fine, (n, n)), time.process_time()
    space = dms.lod_space(pair, a, boundary=boundary)
seconds = time.process_time() - start
matrices = {name: getattr(space, name).getValuesCSR()[2] for name in ("stiffness", "mass")}
np.savez(sys.argv[3], seconds=seconds, gb=harness.peak_gb(), **matrices)
"""


def defaults(image: Path, boxes: int, release: Path | None) -> None:
    """The default call on a two-phase image with absorbing sides, and the same in a release."""
    runs, here = [], Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder, np.load(image) as given:
        np.save(f"{folder}/image.npy", given[given.files[0]])
        for copy in filter(None, [here.parent, release]):
            command = [
                sys.executable,
                "-c",
                DEFAULTS,
                f"{folder}/image.npy",
                str(boxes),
                f"{folder}/run",
            ]
            subprocess.check_call(
                command, env=os.environ | {"PYTHONPATH": str(copy.resolve())}, cwd=here
            )
            runs.append(dict(np.load(f"{folder}/run.npz")))
    ours = runs[0]
    report(f"Defaults, {boxes} boxes, factor 20: {ours['seconds']:.1f} s, {ours['gb']:.1f} GB")
    for theirs in runs[1:]:
        gap = max(
            abs(ours[m] - theirs[m]).max() / abs(theirs[m]).max() for m in ("stiffness", "mass")
        )
        report(
            f"  the release {theirs['seconds']:.1f} s, {theirs['gb']:.1f} GB: "
            f"{theirs['seconds'] / ours['seconds']:.1f} times; the matrices differ by {gap:.0e}"
        )


def first_calls() -> list[float]:
    """Seconds for a tiny pair and space in a new process, with empty caches and then full ones."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        command, here = [sys.executable, "-c", FIRST_CALL], Path(__file__).parent
        return [float(subprocess.check_output(command, env=settings, cwd=here)) for _ in range(2)]


def patch_rate(build: object) -> tuple[float, float]:
    """The seconds in the patch kernel during a call, and its flops."""
    totals, kernel = np.zeros(2), patches.solve_tile

    def counted(*arguments: object) -> object:
        start, result = time.perf_counter(), kernel(*arguments)
        totals[:] += time.perf_counter() - start, result[1]
        return result

    with mock.patch.object(patches, "solve_tile", counted):
        build()
    return tuple(totals)


def lod2d_seconds(program: Path, folder: Path) -> float:
    """The best of three for the set-up and correctors that LOD2d-CPP's ``bench_H4h8`` reports."""
    times = []
    for _ in range(3):
        settings = os.environ | peers.ONE_THREAD
        text = subprocess.run([program], cwd=folder, env=settings, capture_output=True, text=True)
        parts = re.findall(r"^(?:Setup|Correctors \(\w+\)): ([\d.]+) ms", text.stdout, re.MULTILINE)
        if len(parts) != 2:
            raise SystemExit(f"{program} did not report its times:\n{text.stdout}{text.stderr}")
        times.append(sum(map(float, parts)) / 1000)
    return min(times)


def main() -> None:
    """Print times and ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gridlod", type=Path, help="a checkout of gridlod")
    parser.add_argument("--gridlod-python", default=sys.executable, help="with scikit-sparse<0.5")
    parser.add_argument("--lod2d", type=Path, help="a checkout of LOD2d-CPP with bench_H4h8 built")
    parser.add_argument("--steel", type=Path, help="a two-phase image as .npz: time only that case")
    parser.add_argument("--boxes", type=int, default=40, help="along a side, of 20 pixels each")
    parser.add_argument("--release", type=Path, help="a checkout of the last release, for --steel")
    args = parser.parse_args()
    if args.steel:
        defaults(args.steel, args.boxes, args.release)
        return
    one_thread()
    matrix = np.random.default_rng(0).random((1500, 1500))
    report(f"dgemm: {2 * 1500**3 / best_of(5, lambda: matrix @ matrix)[0] / 1e9:.0f} Gflop/s")
    for cell, n, factor, layers in CASES:
        meshing, (pair, a) = best_of(2, lambda c=(cell, n, factor): rough_case(*c))

        def build(pair: dms.MeshPair = pair, a: object = a, layers: int = layers) -> dms.Space:
            return dms.lod_space(pair, a, layers=layers, interpolation="averaged")

        ours, (seconds, flops) = best_of(5, build)[0], patch_rate(build)
        report(
            f"{cell}, {n} coarse, factor {factor}, {layers} layers: lod_space {ours:.3f} s "
            f"(mesh, pair and raster {meshing:.2f} s); patches {seconds:.3f} s at "
            f"{flops / seconds / 1e9:.0f} Gflop/s"
        )
        if cell != "triangle" and args.gridlod:
            job = {"a": pixels(n * factor, pair.fine.geometry.dim), "n": n, "layers": layers}
            theirs = peers.run("gridlod", args.gridlod_python, args.gridlod, **job)["seconds"]
            report(f"  gridlod's correctors {theirs:.2f} s: {theirs / ours:.1f} times")
        if cell == "triangle" and args.lod2d:
            found = [p for p in args.lod2d.resolve().rglob("bench_H4h8") if p.is_file()]
            if not found:
                raise SystemExit(f"There is no program bench_H4h8 under {args.lod2d}.")
            theirs = lod2d_seconds(found[0], args.lod2d)
            report(f"  LOD2d-CPP's set-up and correctors {theirs:.2f} s: {theirs / ours:.1f} times")
    report("First call: {:.1f} s with empty caches, {:.1f} s with full ones".format(*first_calls()))


if __name__ == "__main__":
    main()
