"""Error against total time, for LOD and for explicit solves, each on its own mesh and step.

The error is that of the traces at a grid of receivers, in the relative 2-norm. The reference has
quadratic elements on the finest mesh that any method uses. Where a mesh is coarser than the pixels,
it takes their geometric mean. Devito is timed only if you name an interpreter that has it.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import peers
from cases import pixels
from dolfinx import fem, mesh
from harness import best_of, one_thread, report
from matplotlib.figure import Figure

import dolfinx_multiscale as dms

SAMPLES, BATCH = 50, 24


@dataclass
class Case:
    """A medium with free sides, and a Gaussian source. Mesh widths are counted in pixels."""

    name: str
    a: np.ndarray
    pixel: float
    centre: tuple[float, float]
    width: float
    frequency: float
    t_end: float
    meshes: tuple[float, ...]
    # mesh, coarse cell, interpolation, layers, steps
    lod: list[tuple[float, int, str, int, int]]

    def medium(self, h: float) -> np.ndarray:
        """The coefficient by cell."""
        if h <= 1:
            return np.kron(self.a, np.ones((round(1 / h),) * 2))
        blocks = np.log(self.a).reshape(len(self.a) // h, h, -1, h)
        return np.exp(blocks.mean(axis=(1, 3)))

    def discretize(self, h: float) -> tuple[mesh.Mesh, fem.Function]:
        """The mesh and the coefficient on it."""
        a, size = self.medium(h), np.array(self.a.shape[::-1]) * self.pixel
        kind = mesh.CellType.quadrilateral
        domain = mesh.create_rectangle(MPI.COMM_SELF, [0 * size, size], a.shape[::-1], kind)
        return domain, dms.raster(domain, a)

    def profile(self, x: np.ndarray) -> np.ndarray:
        """The source in space."""
        square = (x[0] - self.centre[0]) ** 2 + (x[1] - self.centre[1]) ** 2
        return np.exp(-square / (2 * self.width**2))

    @property
    def receivers(self) -> np.ndarray:
        """Eight by eight points."""
        share = (np.indices((8, 8)).reshape(2, -1).T + 0.47) / 8
        return share * self.a.shape[::-1] * self.pixel

    def steps(self, limit: float) -> int:
        """The fewest steps within a limit that meet all times of comparison."""
        return SAMPLES * math.ceil(self.t_end / limit / SAMPLES)


class Run(NamedTuple):
    """One method at one setting."""

    family: str
    setting: str
    once: float
    shot: float
    traces: np.ndarray


def explicit(case: Case, h: float, degree: int = 1) -> Run:
    """Leapfrog with a lumped mass, as a bare PETSc loop: one product and two updates a step."""
    domain, a = case.discretize(h)
    settings = {"degree": degree, "lumped": True, "boundary": dms.Boundary()}
    once, space = best_of(2, lambda: dms.fem_space(domain, a, **settings))
    steps = case.steps(0.99 * dms.stable_dt(space))
    dt, signal = case.t_end / steps, dms.ricker(case.frequency)
    scale, operator = space.mass.getDiagonal(), space.stiffness.copy()
    scale.reciprocal()
    operator.diagonalScale(L=-(dt**2) * scale)
    load, frames = dt**2 * space.project(case.profile), []

    def shoot() -> None:
        u, change = (space.mass.createVecRight() for _ in range(2))
        frames.clear()
        for step in range(steps):
            operator.multAdd(u, change, change)
            if abs(amplitude := signal(step * dt)) > 1e-9:
                change.axpy(amplitude, load)
            u.axpy(1.0, change)
            if (step + 1) % (steps // SAMPLES) == 0:
                frames.append(u.copy())

    shot = best_of(1, shoot)[0]
    read = {"t_end": 0, "dt": dt, "receivers": case.receivers, "stepper": dms.Leapfrog()}
    traces = [dms.solve_wave(space, u0=frame, **read).traces[0] for frame in frames]
    return Run("explicit, lumped", f"h = {h:g}, {steps} steps", once, shot, np.array(traces))


def devito(case: Case, h: float, python: str) -> Run:
    """The five-point scheme near its stable step. Its set-up and compilation are not counted."""
    a, width = case.medium(h), h * case.pixel
    # No node sees more than the mean of its four cells, by Gershgorin's theorem.
    around = np.pad(a, 1, "edge")
    largest = (around[1:, 1:] + around[:-1, 1:] + around[1:, :-1] + around[:-1, :-1]).max() / 4
    steps = case.steps(width / math.sqrt(2 * largest))
    dt, nodes = case.t_end / steps, np.indices(np.add(a.shape, 1))[::-1] * width
    job = {"a": a, "h": width, "dt": dt, "free": True, "profile": case.profile(nodes)}
    job |= {"signal": dms.ricker(case.frequency)(np.arange(steps + 1) * dt)}
    result = peers.run("devito", python, receivers=case.receivers, **job)
    traces = result["traces"][:: steps // SAMPLES][1:]
    return Run("Devito", f"h = {h:g}, {steps} steps", 0.0, float(result["seconds"]), traces)


def lod(case: Case, h: float, coarse: int, kind: str, layers: int, steps: int) -> Run:
    """The pair and the space once, then shots in a batch, with the assembly of each source."""
    domain, a = case.discretize(h)
    boxes = [n // coarse for n in case.a.shape[::-1]]
    settings = {"layers": layers, "interpolation": kind, "boundary": dms.Boundary()}
    once, space = best_of(
        2, lambda: dms.lod_space(dms.MeshPair.overlay(domain, boxes), a, **settings)
    )
    shots = [dms.Source(case.profile, dms.ricker(case.frequency))] * BATCH
    run = {"t_end": case.t_end, "dt": case.t_end / steps, "receivers": case.receivers}
    # The fourth-order member, which suits a step as small as accuracy demands here.
    stepper = dms.Newmark(1 / 12) if run["dt"] < 1.2 * dms.stable_dt(space) else None
    seconds, traces = best_of(1, lambda: dms.solve_shots(space, shots, stepper=stepper, **run))
    setting = f"h = {h:g}, H = {coarse}, {kind}, {layers} layers, {steps} steps"
    return Run("LOD", setting, once, seconds / BATCH, traces[0, :: steps // SAMPLES][1:])


def compare(case: Case, python: str | None, panels: np.ndarray) -> None:
    """Print the runs of one case and when LOD wins, and draw them."""
    exact = explicit(case, min(case.meshes), degree=2).traces
    runs = [lod(case, *setting) for setting in case.lod]
    runs += [explicit(case, h) for h in case.meshes]
    runs += [devito(case, h, python) for h in case.meshes if python]
    errors = [np.linalg.norm(run.traces - exact) / np.linalg.norm(exact) for run in runs]
    report(f"\n{case.name}")
    for run, error in zip(runs, errors):
        line = f"{run.family:17}{run.setting:48} error {error:.4f}, once {run.once:6.2f} s, "
        line += f"a shot {run.shot:7.3f} s"
        for family in ("explicit, lumped", "Devito") if run.family == "LOD" else ():
            rivals = [r for r, e in zip(runs, errors) if r.family == family and e <= error]
            if any(r.family == family for r in runs):
                line += f"; {family}: {verdict(run, rivals)}"
        report(line)
    for axes, shots in zip(panels, (1, 100)):
        for family, marker in (("LOD", "o"), ("explicit, lumped", "s-"), ("Devito", "^-")):
            points = [
                (r.once + shots * r.shot, e) for r, e in zip(runs, errors) if r.family == family
            ]
            if points:
                axes.loglog(*zip(*points), marker, label=family)
        title = f"{case.name}, {shots} shot{'s' * (shots > 1)}"
        axes.set(title=title, xlabel="total time in seconds", ylabel="error of the traces")
        axes.legend()


def verdict(run: Run, rivals: list[Run]) -> str:
    """From how many shots on a run beats all rivals, which are at least as accurate."""
    if not rivals:
        return "none as accurate"
    if any(rival.shot <= run.shot for rival in rivals):
        return "LOD never wins"
    shots = max((run.once - rival.once) / (rival.shot - run.shot) for rival in rivals)
    return f"LOD wins from {max(1, math.ceil(shots))} shots"


def main() -> None:
    """Print the table and draw the figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--marmousi", type=Path, help="300 by 1000 speeds at 10 m, surface first")
    parser.add_argument("--devito-python", help="an interpreter that has Devito")
    parser.add_argument("--figure", type=Path, default=Path("output/total_time.png"))
    args = parser.parse_args()
    one_thread()
    settings = [(h, 8, "l2", 3, 100) for h in (0.5, 0.25)]
    settings += [(0.25, 4, "averaged", 2, 150), (0.25, 4, "l2", 4, 150)]
    rough = pixels(128, 2), 1 / 128, (0.45, 0.55), 0.06, 1.5, 3.0, (4, 2, 1, 0.5, 0.25), settings
    cases = [Case("Rough medium", *rough)]
    if args.marmousi:
        a = np.load(args.marmousi)[::-1].astype(float) ** 2
        settings = [(2, 10, "averaged", 2, 250), (2, 10, "l2", 3, 250), (1, 10, "l2", 3, 250)]
        settings += [(1, 5, "averaged", 2, 500)]
        cases.append(Case("Marmousi", a, 10.0, (5000, 2700), 100.0, 3.0, 2.0, (5, 2, 1), settings))
    figure = Figure(figsize=(10, 3.8 * len(cases)), layout="constrained")
    for case, panels in zip(cases, figure.subplots(len(cases), 2, squeeze=False)):
        compare(case, args.devito_python, panels)
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.figure, dpi=90)


if __name__ == "__main__":
    main()
