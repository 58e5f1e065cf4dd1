import json

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from fespde import InputError
from fespde.solvers.aquifer.mesh import mesh_around_wells
from fespde.solvers.aquifer.wells import Wells

ORIGIN = np.array([512_000.0, 5_403_000.0])
PLACES = np.array([[400, 300], [430, 310], [410, 260], [520, 380]])
WELLS = Wells(list("ABCD"), ORIGIN + PLACES)
CORNERS = [[0, 0], [1000, 0], [1000, 800], [0, 800], [0, 0]]


def geojson(path, *features, origin=ORIGIN, **more):
    """Each feature is a name, a type and its coordinates."""
    listed = [
        {
            "type": "Feature",
            "properties": {"Name": name},
            "geometry": {"type": kind, "coordinates": (origin + np.array(points)).tolist()},
        }
        for name, kind, points in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed, **more}))
    return path


def measures(data, simplices):
    edges = np.diff(data.points[simplices], axis=1)
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / [1, 2, 6][edges.shape[1] - 1]


def length(mesh, name):
    return measures(mesh.data, mesh.data.boundaries[name]).sum()


def least_angle(data):
    corners = data.points[data.cells] @ [1, 1j]
    sides = np.roll(corners, 1, axis=1) - corners
    return np.degrees(np.abs(np.angle(-sides / np.roll(sides, 1, axis=1)))).min()


@pytest.mark.parametrize("reach", [2e3, 2e7])
def test_it_is_fine_at_the_wells_and_lean_however_far_it_reaches(reach):
    mesh = mesh_around_wells(WELLS, reach, points=[ORIGIN + np.array([401, 300])])
    data = mesh.data
    distances = KDTree(data.points).query([*WELLS.points, ORIGIN + np.array([401, 300])], 2)[0]
    assert distances[:, 0].max() < 1e-8
    assert np.all(distances[:, 1] < np.array([1, 31, 41, 114, 1]) / 4)
    assert mesh.boundaries == ("far",)
    far = data.points[data.boundaries["far"]].reshape(-1, 2)
    assert KDTree(WELLS.points).query(far)[0].min() > 0.97 * reach
    assert len(data.points) < 2500
    assert least_angle(data) > 20


def test_named_features_become_boundaries_inner_lines_and_regions(tmp_path):
    y = np.linspace(-200, 1000, 20_000)
    river = np.column_stack([700 + 60 * np.sin(y / 70), y])
    outline = geojson(
        tmp_path / "site.geojson",
        ("gravel", "Polygon", [CORNERS]),
        ("clay", "Polygon", [[[0, 500], [300, 500], [300, 800], [0, 800]]]),
        ("west", "LineString", [[0.3, 0.2], [-0.4, 350], [0.2, 600]]),  # drawn a little off
        ("pump", "Point", [5, 5]),
    )
    rivers = geojson(
        tmp_path / "rivers.geojson",
        ("Große Au", "LineString", river),
        ("drain", "LineString", [[430, 310], [600, 310]]),  # from a well, to nowhere
        ("brook", "LineString", [[999.7, 440], [700.5, 440]]),  # stops short at both ends
        ("beyond", "LineString", [[2000, 0], [2000, 900]]),
    )
    with pytest.warns(UserWarning, match="'beyond' lies outside"):
        mesh = mesh_around_wells(WELLS, outline=outline, rivers=rivers)
    data = mesh.data
    assert {"west", "outline"} <= set(mesh.boundaries)
    assert set(mesh.interfaces) == {"Große Au", "drain", "brook", "clay"}
    areas = {name: measures(data, data.cells[data.regions[name]]).sum() for name in mesh.regions}
    assert areas == pytest.approx({"clay": 90_000, "gravel": 710_000}, rel=1e-3)
    inside = (shapely.LineString(river) & shapely.Polygon(CORNERS)).length
    expected = {"west": 600, "outline": 3000, "Große Au": inside, "drain": 170, "brook": 300}
    assert {name: length(mesh, name) for name in expected} == pytest.approx(expected, rel=0.01)
    assert len(np.intersect1d(data.boundaries["brook"], data.boundaries["Große Au"])) == 1
    assert KDTree(data.points).query(WELLS.points)[0].max() < 1e-8
    assert len(data.points) < 2000
    assert least_angle(data) > 15


def test_lines_may_make_the_outline_and_a_river_needs_none(tmp_path):
    sides = [("river", "LineString", CORNERS[:2]), ("", "LineString", [[1000, 0.3], *CORNERS[2:]])]
    mesh = mesh_around_wells(WELLS, outline=geojson(tmp_path / "lines.json", *sides))
    assert [length(mesh, name) for name in mesh.boundaries] == pytest.approx([1000, 2600], rel=1e-3)
    far_off = geojson(tmp_path / "far.json", (None, "LineString", [[-9e3, 1500], [9e3, 1500]]))
    mesh = mesh_around_wells(WELLS, 500, rivers=far_off)
    assert (mesh.boundaries, mesh.interfaces) == (("far",), ("river",))


def test_rivers_that_join_at_a_sharp_angle_share_no_edge(tmp_path):
    lines = [[[0, 600], [1000, 600]], [[0, 660], [800, 600]]]
    rivers = geojson(tmp_path / "r.json", *zip("ab", ["LineString"] * 2, lines, strict=True))
    mesh = mesh_around_wells(WELLS, 2000, rivers=rivers)
    assert not set(mesh.interface("a")) & set(mesh.interface("b"))
    assert length(mesh, "a") == pytest.approx(1000)


def test_a_slab_has_a_node_at_each_port_and_is_thin_far_away(tmp_path):
    ports = [[x, y, z] for x, y in ([0, 0], [6, 1], [2, 7]) for z in (-2 - x / 9, -5, -8.3)]
    wells = Wells(range(10), [*ports, [9, 9, -4]], screen=[0] * 9 + [3])
    river = geojson(tmp_path / "r.json", ("r", "LineString", [[-99, 40], [99, 40]]), origin=0)
    mesh = mesh_around_wells(wells, 2000, top=0, bottom=-10, rivers=river)
    data = mesh.data
    assert KDTree(data.points).query([*ports, [9, 9, -2.5], [9, 9, -5.5]])[0].max() < 1e-12
    assert measures(data, data.cells).sum() == pytest.approx(10 * length(mesh, "top"))
    outside = sum(length(mesh, name) for name in ("far", "top", "bottom"))
    assert measures(data, data.exterior_facets).sum() == pytest.approx(outside)  # so cells match
    assert length(mesh, "r") == pytest.approx(1980)
    assert set(data.points[data.boundaries["far"], 2].ravel()) == {0, -10}
    assert len(data.points) < 10_000
    with pytest.warns(UserWarning, match="from z = -5.5 to -2.5"):
        mesh_around_wells(Wells(["A"], [[9, 9, -4]], screen=3), 50, fineness=0.5)
    with pytest.raises(InputError, match="z is a height"):
        mesh_around_wells(wells, 100, top=10, bottom=0)


AREA = ("", "Polygon", [CORNERS])
UTM = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}


@pytest.mark.parametrize(
    ("feature", "keys", "message"),
    [
        (("", "Polygon", [np.array(CORNERS) / 1e5]), {"origin": [9.1, 48.7]}, "degrees"),
        (AREA, {"origin": ORIGIN + np.array([450, 0])}, "well 'A'.* outside the outline, as do 2"),
        (AREA, {"crs": UTM}, "zone 32N, but the wells are in EPSG:32633"),
        (("a", "Polygon", [[[0, 0], [9, 9], [9, 0], [0, 9]]]), {}, "'a' is not valid: Self-inter"),
        (("a", "Polygon", [[[0, 0], [9, np.nan], [9, 0]]]), {}, "not pairs of numbers"),
        (("a", "LineString", CORNERS[:3]), {}, "enclose nothing"),
        (("a", "Point", [1, 2]), {}, "no line and no polygon"),
    ],
)
def test_a_bad_outline_is_refused(tmp_path, feature, keys, message):
    path = geojson(tmp_path / "site.geojson", feature, **keys)
    with pytest.raises(InputError, match=message):
        mesh_around_wells(WELLS, outline=path, crs="EPSG:32633")


def test_a_file_of_another_kind_is_refused(tmp_path):
    (path := tmp_path / "site.shp").write_bytes(b"\0\0\x27\x0a" + bytes(range(200)))
    with pytest.raises(InputError, match=r"site\.shp: is no GeoJSON"):
        mesh_around_wells(WELLS, outline=path)
