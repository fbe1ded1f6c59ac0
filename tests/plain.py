"""LOD patch by patch, with dense null spaces on one rank. It shares no code with the library."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry


def plain_lod(coarse, fine, a, layers, interpolation, density=1.0, dirichlet=None):
    """The stiffness matrix, the mass matrix and the basis; `a` and `density` are UFL on `fine`."""
    V, H = (fem.functionspace(m, ("Lagrange", 1)) for m in (fine, coarse))
    D = fem.functionspace(fine, ("DG", 1))
    u, v = ufl.TrialFunction(D), ufl.TestFunction(D)
    dx = ufl.dx(degree=3 if fine.topology.cell_name() in ("quadrilateral", "hexahedron") else 2)
    K, M = (
        fem.assemble_matrix(fem.form(form * dx)).to_scipy()
        for form in (ufl.inner(a * ufl.grad(u), ufl.grad(v)), density * u * v)
    )
    x, X = V.tabulate_dof_coordinates(), H.tabulate_dof_coordinates()
    tree = geometry.bb_tree(coarse, coarse.topology.dim, padding=1e-9)

    def cell_of(points):
        near = geometry.compute_collisions_points(tree, points)
        hits = geometry.compute_colliding_cells(coarse, near, points)
        return hits.array[hits.offsets[:-1]]

    hats, hat, where = np.zeros((len(x), len(X))), fem.Function(H), cell_of(x)
    for z in range(len(X)):
        hat.x.array[:] = np.arange(len(X)) == z
        hats[:, z] = hat.eval(x, where, tol=1e-14, maxit=50)[:, 0]
    hats[np.abs(hats) < 1e-12] = 0

    parent, corners = cell_of(x[V.dofmap.list].mean(axis=1)), H.dofmap.list
    cell_K, cell_M, holds = [], [], np.zeros((len(corners), len(x)), bool)
    for T in range(len(corners)):
        rows, columns = D.dofmap.list[parent == T].ravel(), V.dofmap.list[parent == T].ravel()
        E = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(K.shape[0], len(x)))
        cell_K.append(E.T @ K @ E)
        cell_M.append(E.T @ M @ E)
        holds[T, columns] = True
    K, M = sum(cell_K).toarray(), sum(cell_M).toarray()

    C = hats.T @ M
    if interpolation == "averaged":
        C = np.zeros_like(C)
        for T, z in enumerate(corners):
            moments = hats[:, z].T @ cell_M[T]
            C[z] += np.linalg.solve(moments @ hats[:, z], moments)

    fixed = np.zeros(len(x), bool) if dirichlet is None else dirichlet(x.T)
    free = np.ones(len(X), bool) if dirichlet is None else ~dirichlet(X.T)
    basis = hats.copy()
    for T, z in enumerate(corners):
        patch = np.arange(len(corners)) == T
        for _ in range(layers):
            patch = np.isin(corners, corners[patch]).any(axis=1)
        inside = ~holds[~patch].any(axis=0) & ~fixed
        if inside.any():
            W = scipy.linalg.null_space(C[free][:, inside], rcond=1e-11)
            load = W.T @ (cell_K[T] @ hats[:, z])[inside]
            basis[np.ix_(inside, z)] -= W @ np.linalg.solve(W.T @ K[inside][:, inside] @ W, load)
    basis = basis[:, free][:, np.lexsort(np.round(X[free], 9).T)]
    return basis.T @ K @ basis, basis.T @ M @ basis, basis
