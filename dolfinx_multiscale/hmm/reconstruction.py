"""From a macro function to an oscillating one, by correctors."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_multiscale.common.arrays import Floats
from dolfinx_multiscale.common.options import Options
from dolfinx_multiscale.common.parallel import collective
from dolfinx_multiscale.hmm.micro_problems import MicroProblems, micro_ticks
from dolfinx_multiscale.hmm.sampling import Medium, SamplingDomains
from dolfinx_multiscale.homogenization.effective import (
    check_solution,
    gradient_entries,
    values_in_window,
)
from dolfinx_multiscale.mesh.nearby import Nearby, smooth_gradient


def reconstruct(
    u: fem.Function,
    V: fem.FunctionSpace,
    medium: Medium,
    period: float,
    cells: int,
    degree: int,
    options: Options,
) -> fem.Function:
    """``u + period chi . grad u`` at the nodes of ``V``. Collective.

    The correctors of the vertices of ``u``'s mesh are blended by their hats, and the gradient is
    made continuous. So the result has no jumps, whose gradients would grow as ``V`` is refined.
    """
    equation, d = medium.equation, len(medium.box[0])
    check_solution(u, equation.shape(d))
    mesh = u.function_space.mesh
    if {mesh.geometry.dim, V.mesh.geometry.dim} != {d}:
        raise ValueError(
            f"u and window must be in {d}D, but are in {mesh.geometry.dim}D and "
            f"{V.mesh.geometry.dim}D."
        )
    x = V.tabulate_dof_coordinates()[:, :d]
    slopes, nearby = values_in_window(smooth_gradient(u, options), x, V.mesh), Nearby("u", u, x)
    gradient = gradient_entries(equation, slopes)
    with collective(mesh.comm):
        found, reference = nearby.locate(x)
    count = mesh.ufl_cell().num_vertices
    hats = np.zeros((0, count))
    if len(x):
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        hats = linear.tabulate(0, reference)[0, :, :, 0]
    touched, found = np.unique(found, return_inverse=True)
    corners = nearby.corners[touched, :, :d].reshape(-1, d)
    vertices, vertex = np.unique(corners, axis=0, return_inverse=True)
    # The pairs of a node and a vertex of its cell, sorted by vertex.
    vertex = vertex.reshape(-1, count)[found].ravel()
    pairs = np.argsort(vertex, kind="stable")
    starts = np.searchsorted(vertex[pairs], np.arange(len(vertices) + 1))

    domains = SamplingDomains(medium, vertices, period, micro_ticks(cells, degree))
    micro = MicroProblems(medium.comm, equation, d, cells, degree, True, options)
    origins, terms = domains.origins(), np.zeros((len(pairs), V.dofmap.bs))

    def correct(a: Floats, density: Floats, part: slice) -> Floats:
        begin, end, _ = part.indices(len(vertices))
        mine = pairs[starts[begin] : starts[end]]
        nodes, which = mine // count, vertex[mine]
        y = (x[nodes] - origins[which]) / period % 1
        chi = micro.evaluate(micro.solve(a, correctors=True)[1], density, which - begin, y)
        terms[mine] = np.einsum("pcm,pm->pc", chi, gradient[nodes])
        return np.zeros((1, 0))

    domains.map(correct, 0, "Correctors")
    result = fem.Function(V, name="u")
    blended = np.einsum("pv,pvc->pc", hats, terms.reshape(*hats.shape, V.dofmap.bs))
    result.x.array[:] = nearby(x).ravel() + period * blended.ravel()
    result.x.scatter_forward()
    return result
