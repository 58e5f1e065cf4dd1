"""Longitude and latitude, rasters, and results that lie on the map."""

import io
import struct
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageOps
import pyproj
import pytest
import rasterio
import rasterio.shutil
import tifffile
from scipy.spatial.distance import pdist

import fespde
from fespde import InputError, read_image, read_observations
from fespde.cli.main import main
from fespde.files.problem.problem import read_problem

RNG = np.random.default_rng(0)
UNIT, COUNT = RNG.random((24, 2)), np.arange(6).reshape(2, 3)
GRID = rasterio.Affine(30, 0, 500_000, 0, -30, 7_200_060)
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fespde.files.results.write_report", lambda _, path, *rest: path.touch())


def table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return name


def raster(bands, name="a.tif", edit=None, **options):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    size = *bands.shape[::-1], options.pop("crs", None), options.pop("transform", None)
    with rasterio.open(name, "w", "GTiff", *size, bands.dtype, **options) as file:
        file.write(bands)
        if edit:
            edit(file)
    return name


def problem(text):
    Path("p.toml").write_text(text)
    return read_problem(Path("p.toml"))


@pytest.mark.parametrize(
    ("header", "corner", "span", "crs"),
    [
        ("Longitude,Latitude", [20, 65], [2, 1], "EPSG:32634"),
        ("dec_long_va,dec_lat_va", [-71, -34], [1, 1], "EPSG:32719"),
        ("lon (°E),lat (°N)", [179, -17], [2, 1], "EPSG:327"),
        ("lng,lat", [330, 40], [25, 15], "+proj=aeqd"),
        ("lon,lat", [0, -89], [360, 2], "+proj=aeqd"),
    ],
)
def test_projected_distances_are_those_on_the_globe(header, corner, span, crs):
    degrees = corner + UNIT * span
    degrees[:, 0] -= 360 * (degrees[:, 0] > 180) * (corner[0] < 300)
    found = read_observations(table("a.csv", f"{header},zinc", degrees, UNIT[:, 0]))
    i, j = np.triu_indices(len(UNIT), 1)
    geodesic = pyproj.Geod(ellps="WGS84").inv(*degrees[i].T, *degrees[j].T)[2]
    assert pdist(found.points) == pytest.approx(geodesic, rel=0.01 if "aeqd" in crs else 0.005)
    assert found.crs.startswith(crs) and found.length_unit == "m"
    np.testing.assert_array_equal(found.columns["latitude"], degrees[:, 1])


def test_degrees_never_pass_for_lengths_in_silence():
    degrees = UNIT + np.array([20, 65])
    expected = read_observations(table("a.csv", "lon,lat,value", degrees, UNIT[:, 0])).points
    with pytest.warns(UserWarning, match="degrees are taken as lengths.* 0.42"):
        read_observations("a.csv", columns={"x": "lon", "y": "lat"})
    with pytest.warns(UserWarning, match="look like degrees"):
        read_observations(table("b.csv", "X,Y,value", degrees, UNIT[:, 0]))
    assert read_observations("b.csv", crs="epsg:4326").points == pytest.approx(expected)
    with pytest.raises(InputError, match=r"line 2: .* no longitude and latitude"):
        read_observations(table("c.csv", "lat,lon,value", degrees + np.array([100, 0]), UNIT[:, 0]))
    with pytest.raises(InputError, match="unknown crs"):
        read_observations("a.csv", crs="UTM")

    table("m.csv", "x,y,value", expected, UNIT[:, 0])
    both = (
        '[mesh]\nnodes = 100\n[[observations]]\nfile = "a.csv"\n[[observations]]\nfile = "m.csv"\n'
    )
    with pytest.raises(InputError, match=r"m\.csv has x and y"):
        problem(both)
    first, second = problem(both + 'crs = "EPSG:32634"').model.observations
    assert first.points == pytest.approx(second.points)
    other = read_observations("a.csv", crs="EPSG:32633")
    with pytest.raises(InputError, match="with one crs"):
        fespde.models.likelihood.Likelihood.of([first, other])


def test_a_result_from_degrees_takes_degrees_and_lies_on_the_map(capsys):
    degrees = [20, 65] + UNIT * [2, 1]
    values = np.sin(3 * UNIT[:, 0]) + 2 * UNIT[:, 1]
    table("a.csv", "Longitude,Latitude,value", degrees, values)
    Path("p.toml").write_text(
        '[mesh]\nnodes = 900\n[[observations]]\nfile = "a.csv"\nnoise = 0.02\n'
        'columns = { x = "Longitude", y = "Latitude" }'
    )
    assert main(["run", "p.toml", "-o", "out"]) == 0
    for header in ("longitude,latitude", "x,y"):
        capsys.readouterr()
        assert main(["predict", "out", table("at.csv", header, degrees)]) == 0
        output = capsys.readouterr().out
        printed = np.loadtxt(io.StringIO(output), delimiter=",", skiprows=1)
        assert output.startswith(f"{header},mean,std\n")
        assert printed[:, :3] == pytest.approx(np.c_[degrees, values], abs=0.05)
    assert main(["export", "out", "-o", "map.tif", "--spacing", "1000"]) == 0
    with rasterio.open("map.tif") as file:
        to_map = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True)
        sampled = np.array([*file.sample(zip(*to_map.transform(*degrees.T), strict=True))])
        assert (file.descriptions, file.res) == (("mean", "std"), (1000, 1000))
    assert sampled == pytest.approx(printed[:, 2:], abs=0.04)
    assert main(["export", "out", "-o", "map.tif"]) == 2
    assert main(["simulate", "p.toml", "-o", "new"]) == 0
    assert read_observations("new/a.csv").columns["longitude"].tolist() == degrees[:, 0].tolist()


def plane(path):
    space = fespde.FieldSpace(fespde.rectangle([[105, 160], [-20, 10]], [6, 4]))
    fespde.write_geotiff(space, {"plane": space.points @ [1, 10]}, path, spacing=4)


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_pixel_holds_the_field_at_its_centre(ranks, on_ranks, tmp_path):
    plane(tmp_path / "a.tif") if ranks == 1 else on_ranks(ranks, plane, tmp_path / "a.tif")
    with rasterio.open("a.tif") as file:
        x, y = np.reshape(file.xy(*np.indices(file.shape).reshape(2, -1)), (2, *file.shape))
        assert file.bounds == (104, -20, 160, 12)
        np.testing.assert_allclose(file.read(1), x + 10 * y, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "marker"), [("f4", np.finfo("f4").min), ("i2", 32767), ("i4", 2**31 - 1), ("f8", 5)]
)
def test_no_data_is_missing_and_zero_is_not(kind, marker):
    name = raster(np.where(COUNT == 5, marker, COUNT).astype(kind), nodata=marker)
    np.testing.assert_array_equal(read_image(name).ravel(), [0, 1, 2, 3, 4, np.nan])


def test_masks_palettes_scales_and_bands():
    def calibrate(file):
        file.scales, file.offsets = [0.5], [100]

    colours = {k: (40 * k, 0, 0, 255) for k in range(6)}
    for name, expected in {
        raster(1.0 * COUNT, "m.tif", lambda f: f.write_mask(COUNT < 4)): np.where(
            COUNT < 4, COUNT, np.nan
        ),
        raster(
            COUNT.astype("u1"), "p.tif", lambda f: f.write_colormap(1, colours), nodata=5
        ): np.where(COUNT < 5, COUNT, np.nan),
        raster(COUNT.astype("u2"), "s.tif", calibrate): 100 + COUNT / 2,
    }.items():
        np.testing.assert_array_equal(read_image(name), expected)
    name = raster([1.0 * COUNT, 5.0 - COUNT])
    with pytest.raises(InputError, match="has 2 bands"):
        read_image(name)
    assert read_observations(name, columns={"value": "band 2"}).values.tolist() == [
        5,
        4,
        3,
        2,
        1,
        0,
    ]
    PIL.Image.new("RGB", (8, 8), "red").convert("YCbCr").save("y.tif")
    assert read_image("y.tif")[0, 0] == pytest.approx([1, 0, 0], abs=0.01)


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_tiff_is_turned_upright_as_pillow_does(turn):
    tifffile.imwrite("a.tif", COUNT.astype("f4"), extratags=[(274, "H", 1, turn)])
    picture = PIL.Image.fromarray(COUNT.astype("f4"))
    picture.getexif()[274] = turn
    np.testing.assert_array_equal(read_image("a.tif"), PIL.ImageOps.exif_transpose(picture))


@pytest.mark.parametrize("driver", ["GTiff", "GSAG", "GSBG", "GS7BG", "AAIGrid"])
def test_a_grid_is_a_table_of_its_cells_centres(driver):
    if driver == "GS7BG":  # tags and their sections, with the bottom row first
        grid = struct.pack("<2i8d", 2, 3, 500_015, 7_200_015, 30, 30, 0, 5, 0, 1.70141e38)
        data = np.array([3, 4, 5, 0, 1.70141e38, 2]).tobytes()
        parts = {b"DSRB": struct.pack("<i", 2), b"GRID": grid, b"DATA": data}
        content = b"".join(tag + struct.pack("<i", len(p)) + p for tag, p in parts.items())
        Path("b.grd").write_bytes(content)
    else:
        name = raster(np.where(COUNT == 1, -9, COUNT).astype("f4"), transform=GRID, nodata=-9)
        rasterio.shutil.copy(name, "b.grd", driver=driver)
    found = read_observations("b.grd")
    expected = [[15, 45, 0], [75, 45, 2], [15, 15, 3], [45, 15, 4], [75, 15, 5]]
    assert np.c_[found.points - [500_000, 7_200_000], found.values].tolist() == expected
    Path("cut.grd").write_bytes(Path("b.grd").read_bytes().rstrip()[:-14])
    with pytest.raises(InputError, match=r"cut\.grd"):
        read_observations("cut.grd")


def test_the_results_of_a_geotiff_lie_where_it_does():
    heights = (300 + 20 * np.sin(np.indices((5, 6)).sum(axis=0) / 3)).astype("u2")
    raster(heights, transform=GRID, crs="EPSG:32633")
    section = (
        '[prior]\nrange = 9\nstd = 1\nmean = 0\n[[observations]]\nfile = "a.tif"\nnoise = 1e-4\n'
    )
    assert "scaled to [0, 1]" in problem(section).warnings[0]
    assert main(["run", "p.toml", "-o", "out"]) == 0
    assert main(["exceedance", "out", "--above", "0", "-o", "above.tif"]) == 0
    for name, expected in {"out/result_mean.tif": heights / 65535, "above.tif": 1}.items():
        with rasterio.open(name) as file:
            assert (file.transform, file.crs.to_epsg()) == (GRID, 32633)
            np.testing.assert_allclose(file.read(1), expected, atol=1e-6)
    (data,) = problem(
        f"[mesh]\nnodes = 100\n{section}map = true".replace("= 9", "= 90")
    ).model.observations
    assert (data.crs, data.points[0].tolist()) == ("EPSG:32633", [500_015, 7_200_045])
    assert data.values.tolist() == heights.ravel().tolist()


def test_a_raster_may_be_the_priors_mean():
    raster(np.arange(12.0).reshape(3, 4), transform=GRID)
    table("a.csv", "x,y,value", [[500_050, 7_200_000]], [1])
    found = problem(
        '[mesh]\nshape = "rectangle"\nbounds = [[500015, 500105], [7199985, 7200045]]\ncells = 4\n'
        '[model]\ntype = "direct"\n[prior]\nmean = { file = "a.tif" }\n'
        '[[observations]]\nfile = "a.csv"'
    )
    x, y = found.space.points.T
    assert found.prior.mean == pytest.approx((x - 500_015) / 30 + 4 * (7_200_045 - y) / 30)
