"""LOD patch by patch, with dense null spaces on one rank. It shares no code with the library."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry


def energy(a, u, v):
    if not isinstance(a, tuple):
        return ufl.inner(a * ufl.grad(u), ufl.grad(v))
    (lame, shear), strain = a, ufl.sym(ufl.grad(u))
    return lame * ufl.div(u) * ufl.div(v) + 2 * shear * ufl.inner(strain, ufl.grad(v))


def plain_lod(coarse, fine, a, layers, interpolation, density=1.0, dirichlet=None, held=None):
    """The stiffness matrix, the mass matrix and the basis; `a` and `density` are UFL on `fine`.

    For elasticity `a` is Lame's pair, and `held` may name the components that `dirichlet` holds.
    """
    n = fine.geometry.dim if isinstance(a, tuple) else 1

    def dofs(nodes):
        return (n * np.ravel(nodes)[:, None] + np.arange(n)).ravel()

    def is_fixed(points):
        on = np.zeros(len(points), bool) if dirichlet is None else dirichlet(points.T)
        return np.outer(on, np.isin(range(n), held or range(n))).ravel()

    V, H = (fem.functionspace(m, ("Lagrange", 1)) for m in (fine, coarse))
    D = fem.functionspace(fine, ("DG", 1, (n,) if n > 1 else None))
    u, v = ufl.TrialFunction(D), ufl.TestFunction(D)
    dx = ufl.dx(degree=3 if fine.topology.cell_name() in ("quadrilateral", "hexahedron") else 2)
    K, M = (
        fem.assemble_matrix(fem.form(form * dx)).to_scipy()
        for form in (energy(a, u, v), density * ufl.inner(u, v))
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
    hats = np.kron(hats, np.eye(n))

    parent, corners = cell_of(x[V.dofmap.list].mean(axis=1)), H.dofmap.list
    cell_K, cell_M, holds = [], [], np.zeros((len(corners), len(hats)), bool)
    for T in range(len(corners)):
        rows, columns = dofs(D.dofmap.list[parent == T]), dofs(V.dofmap.list[parent == T])
        E = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(K.shape[0], len(hats)))
        cell_K.append(E.T @ K @ E)
        cell_M.append(E.T @ M @ E)
        holds[T, columns] = True
    K, M = sum(cell_K).toarray(), sum(cell_M).toarray()

    C = hats.T @ M
    if interpolation == "averaged":
        C = np.zeros_like(C)
        for T, z in enumerate(map(dofs, corners)):
            moments = hats[:, z].T @ cell_M[T]
            C[z] += np.linalg.solve(moments @ hats[:, z], moments)

    fixed, free = is_fixed(x), ~is_fixed(X)
    basis = hats.copy()
    for T, z in enumerate(map(dofs, corners)):
        patch = np.arange(len(corners)) == T
        for _ in range(layers):
            patch = np.isin(corners, corners[patch]).any(axis=1)
        inside = ~holds[~patch].any(axis=0) & ~fixed
        if inside.any():
            W = scipy.linalg.null_space(C[free][:, inside], rcond=1e-11)
            load = W.T @ (cell_K[T] @ hats[:, z])[inside]
            basis[np.ix_(inside, z)] -= W @ np.linalg.solve(W.T @ K[inside][:, inside] @ W, load)
    order = dofs(np.lexsort(np.round(X, 9).T))
    basis = basis[:, order[free[order]]]
    return basis.T @ K @ basis, basis.T @ M @ basis, basis
