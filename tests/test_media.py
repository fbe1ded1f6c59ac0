"""Rasters and materials."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, box, nodal
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_multiscale as dms

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::UserWarning")]

PIXELS = np.array([[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_each_pixel_is_where_the_docs_put_it(cell):
    a = dms.raster(box(cell, (6, 2), size=np.array([3, 2])), PIXELS.tolist())
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(a * ufl.dx))) == pytest.approx(21)
    x, values = nodal(a)
    assert (values == 1 + np.floor(x[:, 0]) + 3 * np.floor(x[:, 1])).all()


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=3), size=st.sampled_from([1e-6, 1e4]))
def test_voxels_in_any_dimension(shape, size):
    values = np.arange(np.prod(shape)).reshape(shape)
    cell = ["interval", "quadrilateral", "hexahedron"][len(shape) - 1]
    a = dms.raster(box(cell, shape[::-1], size=size, origin=-7 * size), values)
    assert (nodal(a)[1] == values.ravel()).all()


def test_any_type_and_layout_of_array(folder):
    domain, clean = box("quadrilateral", (3, 2)), 40.0 * PIXELS
    if WORLD.rank == 0:
        np.save(folder / "pixels.npy", clean.astype(">u2"))
    WORLD.barrier()
    arrays = [clean.astype(kind) for kind in (np.uint8, np.int64, np.float16, np.float32, ">f8")]
    arrays += [np.asfortranarray(clean), clean[::-1].copy()[::-1], np.ma.masked_invalid(clean)]
    for values in [*arrays, np.load(folder / "pixels.npy", mmap_mode="r")]:
        a = dms.raster(domain, values)
        assert (nodal(a)[1] == clean.ravel()).all()
        # Squaring the field, not the array, cannot overflow.
        assert WORLD.allreduce(fem.assemble_scalar(fem.form(a**2 * ufl.dx))) == pytest.approx(
            (clean**2).mean()
        )
    assert nodal(dms.raster(domain, PIXELS > 3))[1].tolist() == [0, 0, 0, 1, 1, 1]


def test_bounds_may_exceed_the_mesh():
    a = dms.raster(box("quadrilateral", 2), PIXELS, bounds=[[-0.5, 0], [1, 1]])
    assert nodal(a)[1].tolist() == [2, 3, 5, 6]
    assert nodal(dms.raster(box("interval", 2), [1, 2, 3, 4], bounds=[0, 2]))[1].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "bounds", "error", "message"),
    [
        (np.ma.masked_equal(PIXELS, 6), None, ValueError, r"masked.*\(1, 2\)"),
        (np.ones((2, 3, 3), np.uint8), None, ValueError, "colour image"),
        (PIXELS, [[0, 0], [0.9, 1]], ValueError, "do not cover the mesh"),
        (PIXELS, [[0, 1], [0, 1]], ValueError, "lower corner, upper corner"),
        (PIXELS, [0, 1], ValueError, "bounds must be"),
        (np.where(PIXELS == 6, np.nan, 1), None, ValueError, r"values\[1, 2\] is nan"),
        ([[1, 2], [3]], None, ValueError, "rectangular"),
        (PIXELS * 1j, None, TypeError, "real numbers"),
        ("model.npy", None, TypeError, "real numbers"),
    ],
)
def test_bad_rasters(values, bounds, error, message):
    with pytest.raises(error, match=message):
        dms.raster(box("quadrilateral", (3, 2)), values, bounds=bounds)


def test_a_mesh_too_coarse_for_its_raster_draws_a_warning():
    with pytest.warns(UserWarning, match="too coarse.*along y a cell spans 2 pixels"):
        dms.raster(box("triangle", 4), np.ones((8, 4)))


def test_materials():
    domain = box("quadrilateral", 2)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
    tags = mesh.meshtags(domain, 2, cells, np.where(right, 20, 19).astype(np.int32))
    assert nodal(dms.by_tag(domain, tags, {19: 10, 20: 1, 5: 0}))[1].tolist() == [10, 1, 10, 1]
    tensor = dms.by_tag(domain, tags, {19: 3, 20: [[2, 1], [1, 4]]})
    assert nodal(tensor)[1][:2].tolist() == [[3, 0, 0, 3], [2, 1, 1, 4]]
    assert dms.fem_space(domain, tensor).stiffness.norm() == pytest.approx(8)
    with pytest.raises(ValueError, match=r"no entry for the tags \[20\]"):
        dms.by_tag(domain, tags, {19: 10})
    with pytest.raises(ValueError, match=r"x = \(0.25, .* has no tag"):
        dms.by_tag(domain, mesh.meshtags(domain, 2, cells[right], 20), {20: 1})
