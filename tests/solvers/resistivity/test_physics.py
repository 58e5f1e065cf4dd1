"""Resistivity's readings against exact ones."""

import itertools

import numpy as np
import pytest

import fespde
from fespde.solvers import Resistivity

LINE = np.c_[2.0 * np.arange(10), np.zeros(10)]
# Wenner, Schlumberger, dipole-dipole and pole-dipole.
QUADS = np.array(
    [[1, 4, 2, 3], [1, 10, 4, 7], [1, 10, 5, 6], [4, 3, 5, 6], [1, 2, 9, 10], [3, 0, 7, 8]]
)


def readings(quads, values=None, quantity="resistance"):
    values = np.ones(len(quads)) if values is None else values
    columns = dict(zip("abmn", np.transpose(quads), strict=True))
    return fespde.Observations(None, values, quantity, columns=columns)


def superposed(potential, electrodes, quads):
    G = np.zeros((len(electrodes) + 1,) * 2)
    for (i, p), (j, q) in itertools.permutations(enumerate(electrodes, 1), 2):
        G[i, j] = potential(p, q)
    a, b, m, n = np.transpose(quads)
    return G[a, m] - G[a, n] - G[b, m] + G[b, n]


def predicted(mesh, electrodes, quads, resistivity=lambda x: np.ones(len(x)), **keys):
    cells = fespde.FieldSpace(mesh, 0)
    model = Resistivity(cells, [readings(quads)], electrodes=electrodes, **keys)
    return model.predict(np.log(resistivity(cells.points))).values


def layered(p, q, lower, depth=3.0):
    orders, r = np.arange(1, 500), np.linalg.norm(p - q)
    images = ((lower - 1) / (lower + 1)) ** orders / np.hypot(r, 2 * depth * orders)
    return (1 / r + 2 * images.sum()) / (2 * np.pi)


@pytest.mark.parametrize(("lower", "more"), [(0.1, []), (10.0, []), (10.0, [[1, 0, 8, 0]])])
def test_two_layers(lower, more):
    quads = np.array([*QUADS, *more])
    mesh = Resistivity.mesh_for([readings(quads)], LINE, layers=[-3.0])
    found = predicted(mesh, LINE, quads, lambda x: np.where(x[:, 1] > -3, 1.0, lower))
    assert found == pytest.approx(superposed(lambda p, q: layered(p, q, lower), LINE, quads), 0.01)
    assert mesh.regions == ("zone1", "zone2")


def test_a_vertical_contact_at_map_coordinates():
    def potential(p, q):
        near, other = (1, 10) if p[0] < 9 else (10, 1)
        image = abs(p[0] - q[0]) if (p[0] < 9) != (q[0] < 9) else abs(18 - p[0] - q[0])
        return near / (2 * np.pi) * (1 / abs(p[0] - q[0]) + (other - near) / 11 / image)

    placed = LINE + np.array([5e6, 800])
    mesh = Resistivity.mesh_for([readings(QUADS)], placed, contacts=[5e6 + 9])
    found = predicted(mesh, placed, QUADS, lambda x: np.where(x[:, 0] < 5e6 + 9, 1.0, 10.0))
    assert found == pytest.approx(superposed(potential, LINE, QUADS), 0.01)


def test_a_ridge_with_a_right_angle():
    """Each flank mirrors the sources, so the flat ground's values are off by up to a half."""
    x = np.arange(-4.5, 5)
    ridge = np.c_[x, -np.abs(x)]
    quads, surface = QUADS[:5], [[-500, -500], [0, 0], [500, -500]]
    mesh = Resistivity.mesh_for([readings(quads)], ridge, surface)
    exact = superposed(lambda p, q: sum(1 / np.linalg.norm([p - q, p + q], axis=1)), ridge, quads)
    assert predicted(mesh, ridge, quads) == pytest.approx(exact / (2 * np.pi), 0.01)


def test_boreholes_in_two_layers_in_3d():

    holes = np.array([[x, y, -z] for x, y in [(0, 0), (3, 1)] for z in (1.0, 2, 3)])
    quads = [[1, 4, 2, 5], [1, 3, 4, 6], [1, 0, 2, 3]]

    def potential(p, q, mirror=9 / 11):
        images = [(mirror ** abs(k), s * p[2] + 10 * k) for k in range(-80, 81) for s in (1, -1)]
        return sum(w / np.linalg.norm([*p[:2], z] - q) for w, z in images) / (4 * np.pi)

    with pytest.warns(UserWarning, match="flat at the height 0"):
        mesh = Resistivity.mesh_for([readings(quads)], holes, layers=[-5.0])
    found = predicted(mesh, holes, quads, lambda x: np.where(x[:, 2] > -5, 1.0, 10.0))
    assert found == pytest.approx(superposed(potential, holes, quads), 0.01)


def test_uneven_ground_in_3d_passes_through_the_electrodes():
    grid = np.array([[x, y, 0.3 * x + 0.2 * y * y] for x in range(3) for y in range(2)], float)
    nodes = fespde.FieldSpace(Resistivity.mesh_for([], grid, fineness=0.5)).points
    assert np.linalg.norm(nodes[:, None] - grid, axis=2).min(axis=0).max() < 1e-9
    near = np.linalg.norm(nodes[:, :2] - grid[0, :2], axis=1) < 0.5
    assert nodes[near, 2].max() < 0.2 < np.ptp(nodes[:, 2])


def test_a_closed_disc():
    angles = np.arange(10) * np.pi / 5
    ring, quads = np.c_[np.cos(angles), np.sin(angles)], QUADS[:5]
    mesh = Resistivity.mesh_for([readings(quads)], ring, closed=True, fineness=2)
    exact = superposed(lambda p, q: -np.log(np.linalg.norm(p - q)) / np.pi, ring, quads) / 0.2
    assert predicted(mesh, ring, quads, closed=True, thickness=0.2) == pytest.approx(exact, 0.01)
    with pytest.raises(fespde.InputError, match="closed = true"):
        predicted(mesh, ring, quads)
    with pytest.raises(fespde.InputError, match="no electrode at infinity"):
        predicted(mesh, ring, QUADS, closed=True)


def test_a_mesh_of_ones_own_is_open_at_its_sides_and_bottom():
    mesh = fespde.rectangle([[-30, 48], [-39, 0]], [78, 39], cell="triangle")
    with pytest.warns(UserWarning, match="go on beyond"):
        found = predicted(mesh, LINE, QUADS, lambda x: np.where(x[:, 1] > -3, 1.0, 0.3))
    assert found == pytest.approx(superposed(lambda p, q: layered(p, q, 0.3), LINE, QUADS), 0.01)


def beside_a_log():
    log = fespde.Observations([[5, -1], [5, -2]], [30, 40], "resistivity")
    sets = [readings(QUADS), log, readings(QUADS[:2], quantity="apparent resistivity")]
    space = fespde.FieldSpace(Resistivity.mesh_for(sets, LINE))
    model = Resistivity(space, sets, electrodes=LINE)
    field = space.interpolate(lambda x: 3 + np.sin(x[:, 0] / 4) * np.exp(x[:, 1] / 5))
    uniform = model.predict(space.interpolate(np.log(50))).values
    return fespde.taylor_test(model, field), uniform, model.predict(field).values


def test_a_log_and_apparent_resistivities_on_any_ranks(on_ranks):
    order, uniform, values = beside_a_log()
    shared_order, _, shared = on_ranks(2, beside_a_log)
    assert min(order, shared_order) > 1.9
    assert uniform[6:] == pytest.approx(50, 1e-3)
    assert shared == pytest.approx(values, 1e-8)


@pytest.mark.parametrize(
    ("quad", "words"),
    [([1, 2, 3, 11], "from 1 to 10"), ([1, 2, 2, 3], "one place"), ([0, 0, 2, 3], "one place")],
)
def test_a_reading_that_cannot_be_is_named(quad, words):
    with pytest.raises(fespde.InputError, match=f"reading 2 has .*{words}"):
        Resistivity.mesh_for([readings([QUADS[0], quad])], LINE)
