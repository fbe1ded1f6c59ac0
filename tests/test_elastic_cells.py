"""Elasticity in homogenize and FE-HMM, and loss in both HMMs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import DIMENSION, SELF, WORLD, box, dense, distance, nodal, rate, spectrum
from two_scale import TAU, backus, by_node, isotropic, layers, shown, smooth

import dolfinx_multiscale as dms
from dolfinx_multiscale.homogenization import assembled

# The stresses that cross layers stacked along x, in Voigt's order.
ACROSS = {2: [0, 2], 3: [0, 4, 5]}


def laminate(d, epsilon=1e-3):
    lame, shear = (dms.TwoScale(layers(*pair), epsilon) for pair in ((2, 30), (1, 12)))
    exact = backus([isotropic(2, 1, d), isotropic(30, 12, d)], ACROSS[d])
    return dms.Elasticity(lame=lame, shear=shear), exact


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_layers_have_the_averages_of_backus(cell):
    d = DIMENSION[cell]
    medium, exact = laminate(d)
    effective = dms.homogenize(box(cell, 4, size=1e-4), medium)
    assert shown("error", distance(effective.a0, exact)) < 1e-10
    assert [chi.ufl_shape for chi in effective.correctors] == [(d,)] * len(exact)
    space = dms.fe_hmm_space(box(cell, 2), medium, micro_cells=4)
    assert distance(by_node(space.a0)[1], exact) < 1e-10


def test_anisotropic_layers_and_plane_stress():
    roots = np.random.default_rng(0).normal(size=(2, 3, 3))
    first, second = roots @ roots.transpose(0, 2, 1) + np.eye(3)
    matrices = [ufl.as_matrix(matrix.tolist()) for matrix in (first, second)]
    thin = [isotropic(young * 0.3 / 0.91, young / 2.6, 2) for young in (1, 10)]
    for medium, parts in [
        (dms.Elasticity(voigt=dms.TwoScale(layers(*matrices), 0.1)), [first, second]),
        (
            dms.Elasticity(young=dms.TwoScale(layers(1, 10), 0.1), poisson=0.3, plane_stress=True),
            thin,
        ),
    ]:
        exact, cell = backus(parts, ACROSS[2]), box("triangle", 2)
        assert distance(dms.homogenize(cell, medium).a0, exact) < 1e-10
        assert distance(by_node(dms.fe_hmm_space(cell, medium, micro_cells=2).a0)[1], exact) < 1e-10


@pytest.mark.ranks
def test_steel(data):
    pixels, cell = (
        np.load(data("dual_phase_steel.npz"))["bw"][:128, :128],
        box("quadrilateral", 128),
    )
    young, poisson = (dms.raster(cell, np.where(pixels, *v)) for v in ((10, 1), (0.2, 0.35)))
    a0 = dms.homogenize(cell, dms.Elasticity(young=young, poisson=poisson)).a0
    # From a plain NumPy assembly.
    exact = [2.44613812, 1.0903066, -0.0311608, 2.27888874, -0.0076611, 0.55934492]
    assert shown("error", np.abs(a0[np.triu_indices(3)] - exact).max()) < 1e-7


@pytest.mark.serial
def test_one_shear_modulus_converges_to_the_value_of_hill():
    lame, sizes, errors = np.array([[1, 9, 1], [4, 1, 1], [9, 9, 0.5]]), np.array([12, 24, 48]), []
    for n in sizes:
        cell = box("quadrilateral", n)
        a0 = dms.homogenize(cell, dms.Elasticity(lame=dms.raster(cell, lame), shear=1.0)).a0
        errors.append(distance(a0, isotropic(1 / np.mean(1 / (lame + 2)) - 2, 1, 2)))
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) > 1.6 and errors[-1] < 1e-3


def test_multigrid_knows_the_rigid_motions(monkeypatch):
    monkeypatch.setattr(assembled, "_MOST_DIRECT", 0)
    cell, (_, exact) = box("hexahedron", 8, size=1e-6), laminate(3)
    cell.geometry.x[:, 1] *= 1 + 1e4 * cell.geometry.x[:, 1]
    lame, shear = (dms.raster(cell, 1e9 * np.array([[v]])) for v in ((2, 30), (1, 12)))
    few = {"ksp_max_it": 40}
    a0 = dms.homogenize(cell, dms.Elasticity(lame=lame, shear=shear), petsc_options=few).a0
    assert distance(a0, 1e9 * exact) < 1e-10


@pytest.mark.serial
def test_fe_hmm_converges_to_the_homogenized_medium():
    medium = dms.Elasticity(young=dms.TwoScale(smooth, 1e-3), poisson=0.3)
    a0, macro = dms.homogenize(box("quadrilateral", 16), medium, degree=3).a0, box("triangle", 4)
    exact, sizes = spectrum(dms.fem_space(macro, dms.Elasticity(voigt=a0))), np.array([8, 16, 32])
    spaces = [dms.fe_hmm_space(macro, medium, micro_cells=n) for n in sizes]
    errors = [distance(spectrum(space), exact) for space in spaces]
    assert shown("rate", rate(1 / sizes, shown("errors", errors))) == pytest.approx(2, abs=0.15)
    held = dms.fe_hmm_space(macro, medium, micro_cells=16, coupling="dirichlet")
    assert (spectrum(held) > spectrum(spaces[1])).all()


@pytest.mark.ranks
def test_a_graded_medium_with_rollers_and_loss_on_any_ranks(folder):
    young = dms.TwoScale(lambda x, y: (1 + x[0]) * smooth(x, y), 0.01)
    medium, results = dms.Elasticity(young=young, poisson=lambda x: 0.2 + 0.1 * x[1]), []
    for comm in (WORLD, SELF):
        macro = box("triangle", 4, comm)
        rollers = {"x": dms.sides(macro, "xmin"), "y": dms.sides(macro, "ymin")}
        more = {
            "boundary": dms.Boundary(rollers, dms.sides(macro, "xmax"), layer=0.3),
            "attenuation": dms.Attenuation(20.0, 1.0),
        }
        space = dms.fe_hmm_space(macro, medium, micro_cells=6, **more)
        assert space.dim == 2 * 25 - 10
        u = dms.solve_wave(space, t_end=0.5, dt=0.05, source=np.array([1.0, -2.0])).u
        rebuilt = space.reconstruct(u, box("triangle", 9, comm, size=0.02, origin=0.4))
        results.append([nodal(u)[1], nodal(rebuilt)[1]])
        if comm is WORLD:
            dms.save_space(folder / "elastic.h5", space)
            loaded = dms.load_space(folder / "elastic.h5", macro, medium, **more)
            for name in ("stiffness", "damping"):
                assert distance(*(dense(getattr(s, name)) for s in (loaded, space))) < 1e-13
    for shared, alone in zip(*results):
        assert distance(shared, alone) < 1e-10


def test_oscillations_are_put_back_and_prepared():
    epsilon, fine, macro = 0.25, box("quadrilateral", 16), box("quadrilateral", 2)
    medium, exact = laminate(2, epsilon)
    effective = dms.homogenize(box("quadrilateral", 4), medium)
    slopes = np.array([[1.0, 0.5], [-2.0, 3.0]])
    u = fem.Function(fem.functionspace(macro, ("Lagrange", 1, (2,))))
    u.interpolate(lambda x: slopes @ x[:2])
    # The stresses xx and xy are uniform, which gives the slopes along x in the first layer.
    xx, _, xy = exact @ [1.0, 3.0, -1.5]
    jump = np.array([(xx - 2 * 3.0) / 4 - 1.0, xy / 1 + 1.5])
    hmm = dms.fe_hmm_space(macro, medium, micro_cells=4)
    for found in (effective.adapt(u, fine, epsilon), hmm.reconstruct(u, fine)):
        x, values = nodal(found)
        saw = epsilon * (0.25 - np.abs(x[:, :1] / epsilon % 1 - 0.5))
        assert distance(values, x[:, :2] @ slopes.T + saw * jump) < 1e-11

    space, x = dms.fem_space(fine, medium), ufl.SpatialCoordinate(fine)
    u0 = ufl.sin(TAU * x[0]) * ufl.sin(TAU * x[1]) * ufl.as_vector([1, 2])
    plain = dms.fem_space(fine, dms.Elasticity(voigt=exact))
    load = dense(plain.stiffness) @ gathered(plain.project(u0, projection="ritz"))
    for given in (effective, hmm.a0):
        prepared = space.project(dms.well_prepared(space, given, u0))
        assert distance(dense(space.stiffness) @ gathered(prepared), load) < 1e-9


def gathered(vector):
    return np.concatenate(WORLD.allgather(vector.array_r))


@pytest.mark.parametrize("builder", [dms.fe_hmm_space, dms.fd_hmm_space])
def test_attenuation_damps_at_the_rate_asked_for(builder):
    a, macro = dms.TwoScale(layers(1, 10), 1e-3), box("interval", 64)
    frequency = np.sqrt(20 / 11) / 2
    space = builder(macro, a, attenuation=dms.Attenuation(30.0, frequency))
    u0, end = lambda x: np.sin(np.pi * x[0]), 4 / frequency
    u = dms.solve_wave(space, t_end=end, dt=end / 400, u0=u0).u
    assert nodal(u)[1].max() == pytest.approx(np.exp(-4 * np.pi / 30), rel=5e-3)
    with pytest.raises(ValueError, match="q cannot depend on the fast variable"):
        builder(macro, a, attenuation=dms.Attenuation(a, 1.0))


def test_what_cannot_be_done_names_what_can():
    cell, (medium, _) = box("quadrilateral", 2), laminate(2)
    effective = dms.homogenize(cell, medium)
    V = fem.functionspace(cell, ("Lagrange", 1))
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    for call in [
        lambda: dms.fd_hmm_space(cell, medium),
        lambda: dms.fe_hmm_space(cell, medium, long_time=True),
        lambda: dms.homogenize(cell, medium, dispersion=True),
        lambda: dms.solve_dispersive(effective, 0, [1, 1, 1], np.zeros((2, 2, 2)), 1.0),
        lambda: effective.frequency([1, 0, 0], 0),
        *[
            lambda f=f: f(cell, dms.Forms(mass, mass))
            for f in (dms.homogenize, dms.fe_hmm_space, dms.fd_hmm_space)
        ],
    ]:
        with pytest.raises(TypeError, match=r"[uU]se .*(fe_hmm|spectral)_space"):
            call()
    with pytest.raises(TypeError, match="effective is for the elastic equation"):
        dms.well_prepared(dms.fem_space(cell, 1.0), effective, 1.0)
    for source in [
        dms.BoundaryValue(1.0, np.sin),
        dms.Source(1.0, on=dms.sides(cell, "xmin")),
        dms.Source(ufl.TestFunction(V) * ufl.dx),
        dms.PointSource((0.5, 0.5), direction=(0, 1)),
    ]:
        with pytest.raises(TypeError, match="solve_dispersive cannot take"):
            plain = dms.EffectiveMedium(np.eye(2))
            dms.solve_dispersive(plain, 0, [1, 1], np.zeros((4, 4)), 1.0, source=[1.0, source])


@pytest.mark.parametrize("method", [dms.homogenize, dms.fe_hmm_space])
def test_no_solid_is_refused_with_its_position(method):
    cell, half = box("quadrilateral", 2), lambda *pair: dms.TwoScale(layers(*pair), 0.1)
    for entries, message in [
        ({"young": 1.0, "poisson": half(0.3, 0.5)}, "poisson must be above -1 and below 0.5"),
        ({"lame": 1.0, "shear": half(1, 0)}, "shear must be positive"),
        ({"lame": half(1, -1), "shear": 1.0}, "lame must be above"),
        ({"voigt": np.diag([1.0, -1, 1])}, "voigt must be positive definite"),
    ]:
        with pytest.raises(ValueError, match=message + ".* at x = "):
            method(cell, dms.Elasticity(**entries))
    with pytest.warns(UserWarning, match="degree 1 lock"):
        method(cell, dms.Elasticity(young=1.0, poisson=half(0.1, 0.49)))


@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")
def test_arguments_must_agree_between_ranks():
    cell, n = box("quadrilateral", 2), WORLD.rank + 2
    for call in [
        lambda: dms.homogenize(cell, 1.0, degree=n),
        lambda: dms.homogenize(cell, dms.TwoScale(lambda x, y: n + y[0], 1)),
        lambda: dms.fe_hmm_space(cell, dms.TwoScale(lambda x, y: n + y[0], 1)),
        lambda: dms.fe_hmm_space(cell, 1.0, micro_cells=n),
        lambda: dms.fd_hmm_space(cell, 1.0, window=n),
        lambda: dms.homogenize(cell, 1.0).adapt(1.0, cell, n),
        lambda: dms.grid_function(cell, np.full((2, 2), n)),
    ]:
        with pytest.raises(ValueError, match="must be the same on all ranks"):
            call()
