import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage

import fespde
from fespde import InputError, read_image, write_image
from fespde.cli.main import main
from fespde.files.problem.problem import read_problem
from fespde.solvers import Blur

RNG = np.random.default_rng(0)
RGB = RNG.integers(0, 256, (6, 9, 3), dtype=np.uint8)
GREY, DEEP = RGB[:, :, 0], RNG.integers(0, 65536, (6, 9, 3), dtype=np.uint16)
KERNEL = RNG.random((3, 5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
@pytest.mark.parametrize("name", ["a.png", "a.TIF"])
def test_pictures_read_as_pillow_shows_them(mode, name):
    picture = PIL.Image.fromarray(RGB).convert(mode)
    picture.save(name, compression="tiff_lzw")
    shown = np.asarray(picture.convert("L" if mode in ("1", "L", "LA") else "RGB")) / 255
    assert read_image(name) == pytest.approx(shown, abs=1 / 255 if mode == "P" else 1e-12)


def test_other_layouts_and_depths():
    PIL.Image.fromarray(DEEP[:, :, 0]).save("deep.png")
    assert read_image("deep.png") == pytest.approx(DEEP[:, :, 0] / 65535)
    PIL.Image.fromarray(GREY).convert("RGB").save("grey.png")
    assert read_image("grey.png") == pytest.approx(GREY / 255)
    tifffile.imwrite("planes.tif", DEEP.transpose(2, 0, 1), photometric="rgb", byteorder=">")
    assert read_image("planes.tif") == pytest.approx(DEEP / 65535)
    tifffile.imwrite("negative.tif", GREY, photometric="miniswhite")
    assert read_image("negative.tif") == pytest.approx(1 - GREY / 255)
    heights = np.array([[-9999, 12], [850, -3]], dtype=np.int16)
    tifffile.imwrite("heights.tif", heights, extratags=[(42113, "s", 0, "-9999")])
    np.testing.assert_array_equal(read_image("heights.tif"), [[np.nan, 12], [850, -3]])


def test_transparent_and_masked_pixels_are_missing():
    alpha, mask = np.full((2, 6, 9), 255, dtype=np.uint8)
    alpha[0, 1] = mask[4, 7] = 0
    PIL.Image.fromarray(np.dstack([RGB, alpha])).save("a.png")
    np.save("mask.npy", mask > 0)
    assert np.argwhere(np.isnan(read_image("a.png", "mask.npy")[:, :, 2])).tolist() == [
        [0, 1],
        [4, 7],
    ]
    palette = PIL.Image.fromarray(RGB).convert("P")
    palette.save("p.png", transparency=palette.getpixel((3, 2)))
    assert np.isnan(read_image("p.png")[2, 3]).all()


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy"])
@pytest.mark.parametrize("pixels", [DEEP / 65535, np.where(GREY > 50, GREY / 255, np.nan)])
def test_written_images_read_back(name, pixels):
    write_image(name, pixels)
    np.testing.assert_allclose(read_image(name), pixels, atol=1e-7)


def test_an_eight_bit_png_is_clipped():
    write_image("a.png", [[-1, 0.2], [1, 7]], bits=8)
    assert np.asarray(PIL.Image.open("a.png")).tolist() == [[0, 51], [255, 255]]


def test_bad_images_are_named(monkeypatch):
    write_image("a.png", RGB / 255)
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:90])
    Path("text.png").write_text("x,y,value")
    tifffile.imwrite("stack.tif", np.zeros((5, 6, 9), np.uint8))
    np.save("cube.npy", np.zeros((5, 6, 9)))
    np.save("small.npy", np.ones((3, 2)))
    for names, message in {
        ("cut.png",): "cut.png: cannot be read",
        ("text.png",): "is no PNG",
        ("stack.tif",): "holds 5 images",
        ("cube.npy",): r"shape \(5, 6, 9\)",
        ("a.png", "small.npy"): "2 × 3 pixels, but a.png has 9 × 6",
    }.items():
        with pytest.raises(InputError, match=message):
            read_image(*names)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match="pip install imagecodecs"):
        read_image("a.png")


def blurred():
    """A random image's two blurs at the known pixels, and the sides of the adjoint identity."""
    grid, rng = fespde.PixelGrid(GREY.shape), np.random.default_rng(1)
    data = [grid.observations(np.where(GREY > 50, 0.0, np.nan))]
    field = grid.field(GREY)
    assert grid.pixels(field) == pytest.approx(GREY)
    gaussian = Blur(grid.space, data, 0.9).predict(field)
    given = Blur(grid.space, data, kernel=KERNEL).predict(field)
    weights = rng.normal(size=(data[0].size, 1))
    sides = given.values @ weights, grid.space.layout.dot(given.adjoint(weights)[:, 0], field)
    return gaussian.values, given.values, sides


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_blur_is_scipys_convolution(ranks, on_ranks):
    gaussian, given, sides = blurred() if ranks == 1 else on_ranks(ranks, blurred)
    image, known = GREY.astype(float), GREY > 50
    expected = ndimage.gaussian_filter(image, 0.9, mode="nearest", truncate=3)
    assert gaussian == pytest.approx(expected[known])
    expected = ndimage.convolve(image, KERNEL / KERNEL.sum(), mode="nearest")
    assert given == pytest.approx(expected[known])
    assert sides[0] == pytest.approx(sides[1])


def test_a_blur_too_wide_to_factor_gives_the_same_posterior(monkeypatch):
    grid, rng = fespde.PixelGrid((10, 12)), np.random.default_rng(0)
    data = [grid.observations(rng.normal(np.sin(np.indices(grid.shape).sum(axis=0) / 3), 0.1))]
    prior = fespde.Matern(grid.space, 8.0, mean=0.0)
    exact = fespde.infer(prior, Blur(grid.space, data, 1.0))
    monkeypatch.setattr("fespde.solvers.blur._AFFORDABLE", 0)
    monkeypatch.setattr("fespde.inference.gaussian.covariance.LOW_RANK_BYTES", 0)
    found = fespde.infer(prior, Blur(grid.space, data, 1.0))
    assert "Cholesky" in exact.summary.error_bars and "perturbed" in found.summary.error_bars
    assert found.summary.converged
    assert np.all(abs(found.mean - exact.mean) < 0.2 * exact.std)
    assert np.median(found.std / exact.std) == pytest.approx(1, abs=0.1)


def test_a_blur_damps_a_wave_between_the_nodes():
    space, x = fespde.FieldSpace(fespde.interval([0, 1], 400)), np.array([0.3333, 0.5071, 0.6])
    model = Blur(space, [fespde.Observations(x, 0 * x)], 0.03)
    values = model.predict(np.sin(20 * space.points[:, 0])).values
    assert values == pytest.approx(np.sin(20 * x) * np.exp(-((20 * 0.03) ** 2) / 2), rel=0.01)
    for options, message in [
        ({}, "std or its kernel"),
        ({"std": -1}, "positive"),
        ({"std": 5}, "exceeds the mesh"),
        ({"kernel": [1, 1]}, "odd length"),
        ({"kernel": [1, 0, -1]}, "positive sum"),
    ]:
        with pytest.raises(InputError, match=message):
            Blur(space, model.observations, **options)


PROBLEM = """
[model]
type = "blur"
kernel = [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
[prior]
range = 30.0
std = 0.5
mean = 0.5
[[observations]]
file = "photo.png"
mask = "mask.png"
noise = 0.002
[inference]
samples = 8
"""


def test_regions_of_a_grey_image_in_a_problem_file():
    np.save("a.npy", GREY)
    Path("p.toml").write_text(
        '[[observations]]\nfile = "a.npy"\n[prior]\ntype = "regional"\n'
        'regions = { top = { where = "y > 3.5", mean = 1, range = 3 }, rest = { mean = 0 } }'
    )
    problem = read_problem(Path("p.toml"))
    assert problem.picture.grid.pixels(problem.prior.mean)[:, 0] == pytest.approx(
        [1, 1, 0, 0, 0, 0]
    )
    assert problem.model.observations[0].values == pytest.approx(GREY.ravel() / 255)


def test_a_colour_image_is_restored_from_a_problem_file(monkeypatch):
    monkeypatch.setattr("fespde.files.results.write_report", lambda _, path, text: path.touch())
    y, x = np.mgrid[:12, :16] / 16
    truth, mask = np.dstack([x, y, 0.5 + 0.3 * np.sin(4 * x + 2 * y)]), np.ones((12, 16))
    mask[2:5, 9:12] = 0
    kernel = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])[:, :, None] / 8
    write_image("photo.png", ndimage.convolve(truth, kernel, mode="nearest") * mask[:, :, None])
    write_image("mask.png", mask, bits=8)
    Path("p.toml").write_text(PROBLEM)
    assert main(["run", "p.toml", "-o", "out"]) == 0
    assert read_image("out/result_mean.png") == pytest.approx(truth, abs=0.02)
    std = read_image("out/result_std.png")
    assert np.unravel_index(std.argmax(), std.shape) == (3, 10)
    assert main(["run", "p.toml", "-o", "out"]) == 2
    Path("out/result_std.png").unlink()
    assert main(["run", "p.toml", "-o", "out", "--resume"]) == 0
    np.testing.assert_array_equal(read_image("out/result_std.png"), std)

    write_image("mask.png", 0 * mask)
    with pytest.raises(InputError, match="every pixel is masked"):
        read_problem(Path("p.toml"))
