"""The demos of homogenization, at their small size."""

import demo_hmm
import demo_homogenize
import demo_long_time_1d
import demo_long_time_2d
import numpy as np
import pytest
import tifffile
from PIL import Image

pytestmark = pytest.mark.serial


def run(demo, folder, *flags):
    numbers = demo.main(["--small", "--output", str(folder), *flags])
    assert (folder / f"{demo.__name__.removeprefix('demo_')}.png").stat().st_size > 5000
    return numbers


def test_gmsh_cell(folder):
    """Against Rayleigh's multipole series."""
    assert run(demo_homogenize, folder)["a0_xx"] == pytest.approx(1.6029419, rel=2e-5)


def test_image_cell(folder):
    np.save(folder / "layers.npy", np.repeat([[True], [True], [False], [False]], 6, axis=1))
    numbers = run(demo_homogenize, folder, "--image", str(folder / "layers.npy"))
    assert list(numbers.values()) == pytest.approx([5.5, 0, 20 / 11])


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        ((0, 255), ""),
        ((1, 2), ""),
        ((7, 3), "--values 3=10 7=1"),
        (((255, 0, 0), (0, 0, 255)), "--values 255:0:0=1 0:0:255=10"),
    ],
)
def test_an_image_is_read_by_label(folder, capsys, labels, values):
    Image.fromarray(np.uint8(labels)[np.tile([0, 0, 0, 1], (6, 1))]).save(folder / "layers.png")
    numbers = run(demo_homogenize, folder, "--image", str(folder / "layers.png"), *values.split())
    assert list(numbers.values()) == pytest.approx([1 / 0.775, 0, 3.25])
    assert "a = 10, fraction 0.2500" in capsys.readouterr().out


def test_a_stack_of_three_phases(folder):
    tifffile.imwrite(folder / "cell.tif", np.tile(np.uint8([5, 6, 7, 7, 7]), (6, 5, 1)).T)
    flags = "--image", str(folder / "cell.tif")
    numbers = run(demo_homogenize, folder, *flags, "--values", "5=1", "6=2", "7=4")
    assert list(numbers.values()) == pytest.approx([3, 0, 0, 3, 0, 5 / 2.25], abs=1e-8)
    with pytest.raises(SystemExit, match="labels 5, 6, 7"):
        run(demo_homogenize, folder, *flags)


def test_a_label_of_value_0_is_a_void(folder):
    np.save(folder / "channel.npy", np.tile([[1.0], [np.nan], [np.nan], [np.nan]], 4))
    flags = "--image", str(folder / "channel.npy"), "--values", "1=8", "nan=0"
    with pytest.warns(UserWarning):
        numbers = run(demo_homogenize, folder, *flags)
    assert list(numbers.values()) == pytest.approx([2, 0, 0], abs=1e-10)


def test_a_blurred_image_is_refused(folder):
    Image.fromarray(np.tri(32, dtype=np.uint8) * 255).save(folder / "mask.jpg")
    with pytest.raises(SystemExit, match="not segmented"):
        run(demo_homogenize, folder, "--image", str(folder / "mask.jpg"))


def test_graded_composite(folder):
    numbers = run(demo_hmm, folder)
    assert max(numbers["fe_hmm"], numbers["fd_hmm"]) < 0.15
    assert numbers["rebuilt_slope"] < numbers["slope"] / 2


def test_long_time_1d(folder):
    errors = run(demo_long_time_1d, folder)
    assert errors.pop("FE-HMM") > 0.2 and max(errors.values()) < 0.07


def test_long_time_2d(folder):
    errors = run(demo_long_time_2d, folder)
    assert errors["solve_dispersive"] < 0.15
    assert min(errors["homogenized"], errors["FE-HMM-L"]) > 0.4
