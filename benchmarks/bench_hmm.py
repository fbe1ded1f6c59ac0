"""The offline cost of the HMMs: against epsilon, against a reused LinearProblem, and at scale.

The medium is graded along both axes, so that no sampling domain stands in for another. Times are
those of the whole builder, on one thread, after a first call has compiled what it needs.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from harness import best_of, one_thread, peak_gb, report

import dolfinx_multiscale as dms


def composite(x, y):
    """The coefficient."""
    return (
        2 + x[0] * x[1] + (1 + 0.5 * x[0]) * ufl.sin(2 * np.pi * y[0]) * ufl.cos(2 * np.pi * y[1])
    )


def linear_problem(shape: mesh.CellType, count: int) -> Callable[[], None]:
    """The plain way through ``count`` domains: one LinearProblem, solved once a direction.

    It has Dirichlet coupling, which is the cheaper one, and does not even compute the tensor.
    """
    cell = mesh.create_unit_square(MPI.COMM_SELF, 32, 32, shape)
    V = fem.functionspace(cell, ("Lagrange", 1))
    u, z = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, e = fem.Constant(cell, np.zeros(2)), fem.Constant(cell, np.zeros(2))
    a, dx = composite(x, ufl.SpatialCoordinate(cell)), ufl.dx(degree=2)
    rim = fem.locate_dofs_geometrical(V, lambda p: (np.abs(p[:2] - 0.5) > 0.499).any(axis=0))
    problem = LinearProblem(
        a * ufl.dot(ufl.grad(u), ufl.grad(z)) * dx,
        -a * ufl.dot(e, ufl.grad(z)) * dx,
        bcs=[fem.dirichletbc(0.0, rim, V)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix=f"plain_{shape.name}_",
    )

    def sweep() -> None:
        for x.value in np.random.default_rng(0).random((count, 2)):
            for e.value in np.eye(2):
                problem.solve()

    return sweep


def hmm(builder, macro, medium=composite, epsilon=1e-2, **settings) -> Callable[[], dms.Space]:
    """One call of a builder."""
    return lambda: builder(macro, dms.TwoScale(medium, epsilon), **settings)


def compare(title: str, rounds: int, cases: dict[str, tuple[Callable, int]]) -> None:
    """Report the best time a domain of each case. They take turns, so noise hits them alike."""
    turns = [[best_of(1, work)[0] / count for work, count in cases.values()] for _ in range(rounds)]
    times = np.min(turns, axis=0)
    report(title)
    for name, seconds in zip(cases, times):
        report(f"  {name:30}{1e3 * seconds:10.4f} ms {seconds / times[0]:8.2f} times the first")


def main() -> None:
    """Print the figures."""
    one_thread()
    fe, fd, shapes = dms.fe_hmm_space, dms.fd_hmm_space, mesh.CellType
    triangles = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    squares = mesh.create_unit_square(MPI.COMM_SELF, 12, 12, shapes.quadrilateral)
    cases = {
        "FE-HMM, epsilon = 1e-2": (hmm(fe, triangles), 1152),
        "FE-HMM, epsilon = 1e-8": (hmm(fe, triangles, epsilon=1e-8), 1152),
        "FE-HMM-L": (hmm(fe, triangles, long_time=True), 1152),
        "LinearProblem, quadrilaterals": (linear_problem(shapes.quadrilateral, 100), 100),
        "LinearProblem, triangles": (linear_problem(shapes.triangle, 100), 100),
        "FD-HMM, epsilon = 1e-2": (hmm(fd, squares), 144),
        "FD-HMM, epsilon = 1e-8": (hmm(fd, squares, epsilon=1e-8), 144),
    }
    compare("A sampling domain of 32 x 32 cells", 9, cases)

    def line(x, y):
        return 1.1 + x[0] + ufl.sin(2 * np.pi * y[0])

    intervals = mesh.create_unit_interval(MPI.COMM_SELF, 20_000)
    cases = {
        "FE-HMM": (hmm(fe, intervals, line), 20_000),
        "FE-HMM-L": (hmm(fe, intervals, line, long_time=True), 20_000),
    }
    compare("A sampling domain of 32 cells in 1D", 9, cases)

    seconds = best_of(1, hmm(fe, mesh.create_unit_square(MPI.COMM_SELF, 50, 100)))[0]
    report(f"10,000 domains of 32 x 32: {seconds:.1f} s, in a process of {peak_gb():.2f} GB")

    cubes = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, shapes.hexahedron)
    cases = {
        "FE-HMM, 8^3 cells": (hmm(fe, cubes, micro_cells=8), 64),
        "FE-HMM, 16^3 cells": (hmm(fe, cubes, micro_cells=16), 64),
        "FE-HMM, 32^3 cells": (hmm(fe, cubes, lambda x, y: composite([0.5, 0.5], y)), 1),
        "FD-HMM, 16^3 cells": (hmm(fd, cubes), 8),
    }
    compare("A sampling domain in 3D", 2, cases)


if __name__ == "__main__":
    main()
