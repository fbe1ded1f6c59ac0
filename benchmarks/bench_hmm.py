"""The offline cost of the HMMs: against epsilon, against a reused LinearProblem, and at scale.

The medium is graded along both axes, so that no sampling domain stands in for another. Times are
those of the whole builder, on one thread, after a first call has compiled what it needs.
"""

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


def linear_problem(shape: mesh.CellType, count: int = 200) -> float:
    """Seconds a domain for the plain way: one LinearProblem, solved once a direction.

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

    return best_of(3, sweep)[0] / count


def main() -> None:
    """Print the figures."""
    one_thread()
    squares = mesh.create_unit_square(MPI.COMM_SELF, 16, 16, mesh.CellType.quadrilateral)
    triangles = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
    cubes = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType.hexahedron)

    def each(builder, macro, domains, epsilon=1e-2, repeats=5, **settings) -> float:
        a = dms.TwoScale(composite, epsilon)
        return best_of(repeats, lambda: builder(macro, a, **settings))[0] / domains

    report("Milliseconds for each sampling domain of 32 x 32 cells")
    times = {}
    for name, *case in (
        ("FE-HMM", dms.fe_hmm_space, triangles, 2048),
        ("FD-HMM", dms.fd_hmm_space, squares, 256),
    ):
        times[name], narrow = each(*case), each(*case, 1e-8)
        report(f"  {name}: {1e3 * times[name]:.3f} at epsilon = 1e-2, {1e3 * narrow:.3f} at 1e-8")
    long_time = each(dms.fe_hmm_space, triangles, 2048, long_time=True)
    report(f"  FE-HMM-L: {1e3 * long_time:.3f}, {long_time / times['FE-HMM']:.2f} times FE-HMM")
    for shape in (mesh.CellType.quadrilateral, mesh.CellType.triangle):
        plain = linear_problem(shape)
        report(
            f"  LinearProblem, {shape.name}s: {1e3 * plain:.3f}, "
            f"{plain / times['FE-HMM']:.1f} times FE-HMM"
        )

    line = mesh.create_unit_interval(MPI.COMM_SELF, 20_000)
    a = dms.TwoScale(lambda x, y: 1.1 + x[0] + ufl.sin(2 * np.pi * y[0]), 1e-6)
    short, long = (
        best_of(5, lambda t=t: dms.fe_hmm_space(line, a, long_time=t))[0] for t in (False, True)
    )
    report(f"20,000 domains in 1D: FE-HMM {short:.3f} s, FE-HMM-L {long / short:.2f} times that")

    many = mesh.create_unit_square(MPI.COMM_SELF, 50, 100)
    seconds = each(dms.fe_hmm_space, many, 1, repeats=1)
    report(
        f"10,000 domains of 32 x 32: {seconds:.1f} s; the process has peaked at {peak_gb():.2f} GB"
    )

    report("Milliseconds for each sampling domain in 3D")
    for cells in (8, 16):
        seconds = each(dms.fe_hmm_space, cubes, 64, repeats=2, micro_cells=cells)
        report(f"  FE-HMM, {cells}^3 cells: {1e3 * seconds:.1f}")
    a = dms.TwoScale(lambda x, y: composite([0.5, 0.5], y), 1e-2)
    report(f"  FE-HMM, 32^3 cells: {1e3 * best_of(1, lambda: dms.fe_hmm_space(cubes, a))[0]:.0f}")
    report(f"  FD-HMM, 16^3 cells: {1e3 * each(dms.fd_hmm_space, cubes, 8, repeats=2):.1f}")


if __name__ == "__main__":
    main()
