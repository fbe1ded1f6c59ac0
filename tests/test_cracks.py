"""Cracks and loose pieces, which the boxes of an overlay do not see, against `fem_space`."""

from itertools import islice

import numpy as np
import pytest
from helpers import SELF, WORLD, box, carved, distance, from_cells, left, nodal, rough, spectrum
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import dolfinx_multiscale as dms

FREE = dms.Boundary()
BASES = {
    "lod": dms.lod_space,
    "averaged": lambda *given, **more: dms.lod_space(*given, interpolation="averaged", **more),
    "msfem": dms.msfem_space,
    "fields": dms.global_field_space,
    "harmonic": dms.harmonic_space,
    "splines": lambda *given, **more: dms.harmonic_space(*given, basis="spline", **more),
    "flux": dms.flux_transfer_space,
}
PULSE = dms.Source(
    lambda x: np.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.6) ** 2) / 0.005) * (x[0] < 0.48),
    dms.ricker(1.5),
)
RUN = {"t_end": 1.0, "dt": 0.02, "source": PULSE}


def cut(column=32, joined=0, comm=WORLD):
    """64 x 64 squares without one column, but for its lowest rows."""
    return carved(
        "quadrilateral",
        64,
        lambda x: ((x[0] * 64).astype(int) != column) | (x[1] * 64 < joined),
        comm,
    )


def grains(cell, comm=WORLD):
    """A plate with a grain across four boxes, and one of a single square in a box at its left."""

    def keep(x):
        large, small = (
            np.abs((x.T * 32).astype(int) - at).max(axis=1) for at in ([17, 14], [3, 27])
        )
        return (large != 4) & (small != 1)

    return carved(cell, 32, keep, comm)


def behind(space, column=32):
    """The peak behind the cut, as a share of that before it."""
    peak = 0.0
    for state in islice(dms.wave_steps(space, **RUN), 0, None, 5):
        x, values = nodal(state.u)
        peak = np.maximum(peak, np.abs(values))
    beyond = x[:, 0] * 64 > column + 0.5
    return peak[beyond].max() / peak[~beyond].max()


@pytest.mark.parametrize("name", BASES)
def test_nothing_crosses_a_cut(name):
    assert behind(BASES[name](dms.MeshPair.overlay(cut(), (8, 8)), 1.0, boundary=FREE)) < 1e-12


@pytest.mark.parametrize("name", ["lod", "averaged"])
@pytest.mark.parametrize("column", [33, 39])
def test_nothing_crosses_a_cut_between_absorbing_walls(name, column):
    boundary = dms.Boundary(absorbing=lambda x: np.abs(x[1] - 0.5) > 0.499)
    space = BASES[name](dms.MeshPair.overlay(cut(column), (8, 8)), 1.0, boundary=boundary)
    assert behind(space, column) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize("name", ["lod", "averaged"])
def test_wave_goes_round_the_tip_of_a_crack(name):
    pair = dms.MeshPair.overlay(cut(joined=8), (8, 8))
    space, exact = (
        BASES[name](pair, 1.0, boundary=FREE),
        dms.fem_space(pair.fine, 1.0, boundary=FREE),
    )
    assert behind(space) == pytest.approx(behind(exact), rel=0.1)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("dirichlet", "zeros"), [(None, 3), (left, 2)])
def test_each_loose_piece_has_its_eigenvalue_zero(name, dirichlet, zeros):
    pair = dms.MeshPair.overlay(grains("quadrilateral"), (4, 4))
    values = spectrum(BASES[name](pair, rough, boundary=dms.Boundary(dirichlet)))
    assert np.abs(values[:zeros]).max() < 1e-7 * values[zeros]


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["lod", "averaged"])
@pytest.mark.parametrize("periodic", [False, True])
def test_grains_on_any_ranks(name, periodic):
    pairs = (dms.MeshPair.overlay(grains("triangle", comm), (5, 5)) for comm in (WORLD, SELF))
    boundary = dms.Boundary(periodic=periodic)
    ours, serial = (spectrum(BASES[name](pair, rough, boundary=boundary)) for pair in pairs)
    assert distance(ours, serial) < 1e-9
    assert np.count_nonzero(ours < 1e-7) == 3


@pytest.mark.parametrize("name", ["lod", "averaged", "msfem"])
def test_slit_that_nested_coarse_cells_do_not_have(name):
    whole = box("quadrilateral", 16, SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    cells = cells + len(x) * (x[cells, 0].mean(axis=1, keepdims=True) > 10 / 16)
    pair = dms.MeshPair(
        box("quadrilateral", 4), from_cells(WORLD, "quadrilateral", np.vstack([x, x]), cells)
    )
    values = spectrum(BASES[name](pair, 1.0, boundary=FREE))
    assert values[:4] == pytest.approx([0, 0, np.pi**2, np.pi**2], rel=0.06, abs=1e-8)


@pytest.mark.serial
@given(
    seed=st.integers(0, 1000), name=st.sampled_from(["lod", "averaged"]), boxes=st.integers(2, 5)
)
def test_random_pores_leave_one_still_mode_for_each_piece(seed, name, boxes):
    solid = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(24, 24)), 1) > 0
    fine = carved("quadrilateral", 24, lambda x: solid[tuple((x * 24).astype(int))])
    values = spectrum(BASES[name](dms.MeshPair.overlay(fine, (boxes, boxes)), 1.0, boundary=FREE))
    assert np.count_nonzero(np.abs(values) < 1e-5) == ndimage.label(solid, np.ones((3, 3)))[1]
