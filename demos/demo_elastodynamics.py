"""An ordinary DOLFINx script for elastodynamics becomes multiscale in three lines.

A composite beam is clamped on the left and struck on top. With ``k`` for the elastic energy, ``m``
for the mass and ``f`` for the blow, the script solves ``m(u_tt, v) + k(u, v) = f(v) signal(t)`` by
the trapezoidal rule. The three lines take its forms and its boundary condition as they are.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from shared import parser, say

import dolfinx_multiscale as dms


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the demo, and return the error."""
    args = parser(__doc__).parse_args(argv)
    n = 12 if args.small else 48

    # The script as it was.
    beam = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * n, n))
    V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)
    fibres = ufl.sin(n * np.pi / 3 * x[0]) * ufl.sin(n * np.pi / 3 * x[1])
    shear = ufl.conditional(fibres > 0.3, 30.0, 1.0)
    stress = shear * (2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(2))
    k = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx(degree=4)
    m = ufl.inner(u, v) * ufl.dx
    f = -ufl.exp(-((x[0] - 2.5) ** 2 + (x[1] - 1) ** 2) / 0.05) * v[1] * ufl.ds
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(2), wall, V)]
    t_end, dt, signal = 2.8, 0.008, dms.ricker(1.0)

    clock = [time.perf_counter()]
    fine = trapezoidal_rule(k, m, f, bcs, signal, t_end, dt)
    clock.append(time.perf_counter())

    # The three lines.
    forms = dms.Forms(k, m, bcs=bcs)
    space = dms.spectral_space(beam, forms, frequency=2.0)
    result = dms.solve_wave(space, t_end=t_end, dt=dt, source=dms.Source(f, signal))

    clock.append(time.perf_counter())
    error = dms.error_norm(result.u, fine, relative=True)
    say(f"{space.dim} unknowns for {2 * V.dofmap.index_map.size_global:,}: L2 error {error:.4f}")
    say("The script took {:.1f} s, the three lines {:.1f} s".format(*np.diff(clock)))
    titles = ["The script's own displacement", f"With {space.dim} unknowns"]
    picture = args.output / "elastodynamics.png"
    say(f"Wrote {dms.plot([fine, result.u], picture, title=titles, component='y', columns=1)}")
    return {"error": error}


def trapezoidal_rule(k, m, f, bcs, signal, t_end, dt) -> fem.Function:
    """The script's own time loop, from rest, with one factorization."""
    V = f.arguments()[0].ufl_function_space()
    A, M = (assemble_matrix(fem.form(form), bcs=bcs) for form in (m + dt**2 / 4 * k, m))
    A.assemble()
    M.assemble()
    load = assemble_vector(fem.form(f))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(load.array_w)
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.setErrorIfNotConverged(True)

    solution = fem.Function(V)
    u, (velocity, middle) = solution.x.petsc_vec, A.createVecs()
    for t in dt * (np.arange(round(t_end / dt)) + 0.5):
        ksp.solve(M @ (u + dt / 2 * velocity) + dt**2 / 4 * float(signal(t)) * load, middle)
        velocity.axpby(4 / dt, -1.0, middle - u)
        u.axpby(2.0, -1.0, middle)
    ksp.destroy()
    solution.x.scatter_forward()
    return solution


if __name__ == "__main__":
    main()
