"""The built-in shapes, and named boundaries and regions."""

import firedrake
import numpy as np
import pytest
from firedrake import assemble, dS, ds, dx
from scipy.spatial import cKDTree

from fespde import InputError, Mesh, box, disc, interval, rectangle, shell
from fespde.fem.mesh_data import MeshData
from fespde.fem.shell import shell_data

SQUARE = [[0, 1], [0, 1]]


def measure(mesh, kind, ids="everywhere"):
    """One id at a time, so that one kernel serves them all."""
    parts = ids if isinstance(ids, tuple) else (ids,)
    return sum(assemble(1 * kind(part, domain=mesh.domain, degree=4)) for part in parts)


@pytest.mark.parametrize(
    ("shape", "d", "options", "pieces"),
    [
        (interval, 1, (), 1),
        (rectangle, 2, ("triangle",), 2),
        (rectangle, 2, ("quadrilateral",), 1),
        (box, 3, ("tetrahedron",), 6),
        (box, 3, ("hexahedron",), 1),
    ],
)
def test_a_grid_has_its_sides_where_their_names_say(shape, d, options, pieces):
    bounds, cells = np.array([[-1, 2], [0, 5], [3, 4]])[:d], [3, 2, 4][:d]
    mesh = shape(bounds, cells, *options)
    assert (mesh.dimension, mesh.domain.num_cells()) == (d, pieces * np.prod(cells))
    assert np.array_equal(mesh.bounds, bounds)
    assert mesh.boundaries == ("west", "east", "south", "north", "bottom", "top")[: 2 * d]
    V = firedrake.FunctionSpace(mesh.domain, "CG", 1)
    x = mesh.domain.coordinates.dat.data_ro.reshape(-1, d)
    for side, name in enumerate(mesh.boundaries):
        assert mesh.boundary(name) == mesh.boundary(side + 1) == (side + 1,)
        nodes = firedrake.DirichletBC(V, 0, mesh.boundary(name)).nodes
        assert set(nodes) == set(np.flatnonzero(x[:, side // 2] == bounds.flat[side]))


def test_squares_are_cut_from_lower_left_to_upper_right():
    data = rectangle(SQUARE, 1).data
    assert all({(0, 0), (1, 1)} <= set(map(tuple, data.points[cell])) for cell in data.cells)


@pytest.mark.parametrize(
    ("keys", "centres", "widths"),
    [
        ({}, [], []),
        ({"electrodes": 4, "first": 90}, [90, 180, 270, 0], [45] * 4),
        ({"electrodes": [0, -30, 200], "width": [10, 1, 90]}, [0, -30, 200], [10, 1, 90]),
    ],
)
def test_a_disc_has_its_electrodes_where_their_angles_say(keys, centres, widths):
    mesh = disc(2.0, 12, **keys)
    assert mesh.boundaries == (*(f"e{k + 1}" for k in range(len(centres))), "rim")
    assert mesh.boundary("rim") == mesh.exterior
    assert measure(mesh, dx) == pytest.approx(4 * np.pi, rel=2e-3)
    for k, (centre, width) in enumerate(zip(centres, widths, strict=True), 1):
        z = mesh.data.points[mesh.data.boundaries[f"e{k}"]] @ [1, 1j]
        angles = np.angle(z * np.exp(-1j * np.radians(centre)), deg=True)
        assert [angles.min(), angles.max()] == pytest.approx([-width / 2, width / 2])
        assert measure(mesh, ds, mesh.boundary(k)) == pytest.approx(np.radians(2 * width), rel=1e-3)


def test_the_shell_has_the_papers_unknowns_and_round_surfaces():
    mesh = shell(2)
    assert [firedrake.FunctionSpace(mesh.domain, "CG", k).dim() for k in (1, 2)] == [970, 6930]
    assert measure(mesh, dx) == pytest.approx(4 / 3 * np.pi * (1 - 0.3**3), rel=1e-4)
    assert measure(mesh, ds, mesh.boundary("inner")) == pytest.approx(4 * np.pi * 0.09, rel=1e-4)


def test_the_shell_has_the_nodes_of_deal_ii(shared_data):
    theirs = np.loadtxt(shared_data / "shell_velocities.csv", delimiter=",", skiprows=1)[:, :3]
    distances, _ = cKDTree(shell_data(2, 0.35, 0.95).points + 0.001).query(theirs)
    assert distances.max() < 2e-5


def test_selected_boundaries_may_overlap_others():
    selections = {"inlet": {"x": 0, "y": [0.2, 0.4]}, "corner": lambda x: x.sum(axis=1) > 1.69}
    mesh = rectangle(SQUARE, 10, boundaries=selections)
    for name, length in {"inlet": 0.2, "corner": 0.6, "west": 1, "1": 1, "south": 1}.items():
        assert measure(mesh, ds, mesh.boundary(name)) == pytest.approx(length)
    assert set(mesh.boundary("inlet")) < set(mesh.boundary("west")) < set(mesh.exterior)
    assert measure(mesh, ds, mesh.exterior) == pytest.approx(4)


def test_an_untagged_mesh_in_utm_coordinates_gets_its_flat_sides():
    points = np.array([[0, 0], [2, 0], [0, 1]]) + np.array([5e5, 5e6])
    mesh = Mesh(MeshData(points, np.array([[0, 1, 2]]), "triangle"))
    assert mesh.boundaries == ("xmin", "ymin")
    assert measure(mesh, ds, mesh.boundary("ymin")) == pytest.approx(2)
    assert measure(mesh, ds, mesh.exterior) == pytest.approx(3 + 5**0.5)


def test_regions_overlap_and_an_interface_is_no_boundary():
    data = rectangle(SQUARE, 1).data
    regions = {"lower": np.array([0]), "all": np.array([0, 1]), "7": np.array([0, 1])}
    mesh = Mesh(MeshData(data.points, data.cells, "triangle", {"cut": np.array([[0, 3]])}, regions))
    assert (mesh.regions, mesh.interfaces, mesh.boundaries) == (("lower", "all"), ("cut",), ())
    assert measure(mesh, dx, mesh.region("lower")) == pytest.approx(0.5)
    assert measure(mesh, dx, mesh.region(7)) == pytest.approx(1)
    assert measure(mesh, dS, mesh.interface("cut")) == pytest.approx(2**0.5)
    with pytest.raises(InputError, match="inside the mesh"):
        mesh.boundary("cut")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rectangle(SQUARE, 2).boundary("wets"), "Did you mean 'west'"),
        (lambda: rectangle(SQUARE, 2).region("clay"), "unknown region"),
        (lambda: rectangle(SQUARE, 2, "quad"), "quadrilateral"),
        (lambda: rectangle([[0, 1], [1, 0]], 2), "bounds must"),
        (lambda: rectangle([[0, 1], [1]], 2), "bounds must"),
        (lambda: rectangle(SQUARE, [2, 0]), "cells must"),
        (lambda: box(SQUARE, 2), "bounds must"),
        (lambda: disc(0, 4), "radius"),
        (lambda: disc(1, 4, electrodes=2.5), "their number"),
        (lambda: disc(1, 4, electrodes=8, width=45), "touch"),
        (lambda: disc(1, 4, electrodes=[10, 50, 370]), "1 and 3 touch"),
        (lambda: disc(1, 4, electrodes=8, width=[1, 2]), "one for each"),
        (lambda: shell(-1), "refinement"),
        (lambda: shell(1, radii=(0.8, 1)), "void"),
        (lambda: rectangle(SQUARE, 2, boundaries={"a": {"x": 0.5}}), "selects nothing"),
        (lambda: rectangle(SQUARE, 2, boundaries={"a": {"z": 0}}), "unknown coordinate"),
        (lambda: rectangle(SQUARE, 2, boundaries={"a": {"x": "left"}}), "number or a range"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
