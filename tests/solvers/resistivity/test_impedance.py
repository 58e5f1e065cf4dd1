"""Electrodes of finite size, patterns of current, and reference scans."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fespde
from fespde import InputError
from fespde.cli.main import main
from fespde.solvers import Resistivity, Scan

COUNT, WIDTH = 4, 40.0
ADJACENT = np.eye(COUNT) - np.roll(np.eye(COUNT), 1, axis=1)
CURRENTS = np.vstack([ADJACENT, [[1, 0, -1, 0], [0, 1, 0, -1], [3, -1, -1, -1]]])
BLANK = Scan(np.ones((len(CURRENTS), COUNT)), CURRENTS, ADJACENT)
CONTACTS = np.array([0.2, 0.5, 0.3, 0.4])
NAMES = ["e1", "e2", "e3", "e4"]


def concentric(inner, outer, contacts, modes=400):
    """The voltages on the unit disc with a core of radius ½, by Fourier series in the angle."""
    n, half = np.arange(1, modes + 1), np.radians(WIDTH / 2)
    mirrored = (outer - inner) / (outer + inner) * 0.25**n
    stiffness = np.pi * n / outer * (1 + mirrored) / (1 - mirrored)
    A = np.diag(np.r_[stiffness, stiffness, np.zeros(COUNT)])
    nodes, weights = np.polynomial.legendre.leggauss(modes)
    for k, z in enumerate(contacts):
        angles = np.outer(2 * np.pi * k / COUNT + half * nodes, n)
        drop = np.hstack([np.cos(angles), np.sin(angles), -np.eye(COUNT)[[k] * modes]])
        A += drop.T * (half * weights / z) @ drop
    return CURRENTS @ np.linalg.inv(A)[-COUNT:, -COUNT:] @ ADJACENT.T


def disc(cells, degree=0):
    return fespde.FieldSpace(fespde.disc(1.0, cells, electrodes=COUNT, width=WIDTH), degree)


def core(inner, outer):
    return lambda x: np.log(np.where(np.hypot(*x.T) < 0.5, inner, outer))


def joint(space, **contact):
    field = fespde.Independent(space) if space.degree == 0 else fespde.Matern(space)
    return fespde.Joint(resistivity=field, contact=fespde.Scalar(positive=True, **contact))


@pytest.mark.parametrize("inner", [0.1, 50.0])
def test_concentric_discs_converge_to_the_series(inner):
    exact, errors = concentric(inner, 2.0, CONTACTS), []
    for space in map(disc, (8, 16)):
        model = Resistivity.of_scan(space, BLANK, contact=CONTACTS, thickness=0.5)
        found = model.predict(space.interpolate(core(inner, 2.0))).values
        errors.append(np.abs(0.5 * found - exact.ravel()).max() / np.abs(exact).max())
    assert errors[1] < 1e-3 < 0.01 * np.abs(exact - concentric(2.0, 2.0, CONTACTS)).max()
    assert errors[0] > 3 * errors[1]


def unknown_contacts():
    space = joint(disc(6), names=NAMES).space
    model = Resistivity.of_scan(space, BLANK)
    x = space.interpolate({"resistivity": core(0.1, 2.0), "contact": CONTACTS})
    return model.predict(x).values, fespde.taylor_test(model, x), model.electrodes


def test_each_electrode_has_its_own_unknown_contact_on_two_ranks(on_ranks):
    values, order, centres = on_ranks(2, unknown_contacts)
    assert values == pytest.approx(concentric(0.1, 2.0, CONTACTS).ravel(), abs=0.03)
    assert values == pytest.approx(unknown_contacts()[0], abs=1e-9)
    assert order > 1.9
    assert np.angle(centres[:2] @ [1, 1j], deg=True) == pytest.approx([0, 90], abs=1e-6)


def test_a_bar_between_two_plates_obeys_ohms_law():
    space = fespde.FieldSpace(fespde.box([[0, 3], [0, 2], [0, 1]], 2, "tetrahedron"))
    scan = Scan([[0.0]], [[2, -2]], [[1, -1]])
    model = Resistivity.of_scan(space, scan, electrodes=["west", "east"], contact=[1, 4], degree=1)
    assert model.predict(space.interpolate(np.log(5))).values == pytest.approx(2 * (15 + 5) / 2)


def test_a_reference_cancels_what_both_scans_get_wrong():
    faults = np.random.default_rng(0).normal(0, 0.02, BLANK.voltages.shape)
    space = joint(disc(6)).space
    bodies = [space.interpolate({"resistivity": core(r, 2.0), "contact": 0.3}) for r in (2.0, 0.1)]
    plain = Resistivity.of_scan(space, BLANK)
    water, scan = (plain.predict(x).values.reshape(faults.shape) + faults for x in bodies)
    scan[2, 1] = water[0, 0] = np.nan
    model = Resistivity.of_scan(space, Scan(scan, CURRENTS, ADJACENT, water))
    assert model.background == pytest.approx({"resistivity": 2.0, "contact": 0.3}, rel=0.05)
    resistivity, contact = model.background.values()
    x = space.interpolate({"resistivity": core(resistivity / 20, resistivity), "contact": contact})
    assert model.predict(x).values == pytest.approx(scan[~np.isnan(scan + water)], abs=0.01)


def test_resistances_are_voltages_of_pairs():
    columns = {"a": [1, 1], "b": [2, 3], "m": [3, 1], "n": [4, 2]}
    exact, space = concentric(2, 2, CONTACTS)[[0, 4], [2, 0]], disc(6)
    data = fespde.Observations(None, exact, "resistance", columns=columns)
    model = Resistivity(space, [data], contact=CONTACTS)
    assert model.predict(space.interpolate(np.log(2))).values == pytest.approx(exact, rel=5e-3)
    assert model.factors(data) * exact == pytest.approx(2, rel=5e-3)


def test_condensing_keeps_the_physics_and_drops_a_faulty_channel():
    rng, patterns = np.random.default_rng(0), np.eye(9)[:-1] - np.eye(9)[1:]
    body, currents = rng.normal(size=(9, 9)), rng.normal(size=(40, 8)) @ patterns
    errors = rng.normal(0, 0.01, (40, 8)) + rng.normal(size=(40, 1)) * (patterns[0] @ patterns.T)
    voltages = currents @ body @ patterns.T + errors
    voltages[3] = voltages[:, 7] = np.nan
    scan = Scan(voltages, currents, patterns).condensed()
    assert scan.voltages.shape == (8, 7)
    assert np.std(scan.voltages - scan.currents @ body @ scan.patterns.T) < 0.02
    voltages[0, 0] = np.nan
    with pytest.raises(InputError, match="same measurements"):
        Scan(voltages, currents, patterns).condensed()


@pytest.mark.parametrize(
    ("scan", "keys", "message"),
    [
        ({"currents": CURRENTS + 0.1}, {}, "row 1 of currents"),
        ({"patterns": np.eye(4)}, {}, "a voltage is a difference"),
        ({"voltages": BLANK.voltages.T}, {}, "a row for each of the 7 injections"),
        ({"reference": -concentric(1, 1, CONTACTS, 20)}, {}, "signs"),
        ({}, {"contact": None}, "contact impedance"),
        ({}, {"contact": 0.0}, "perfect contact"),
        ({}, {"electrodes": NAMES[:3]}, "there are 3 electrodes"),
        ({}, {"electrodes": [*NAMES[:3], "rim"]}, "overlap"),
        ({}, {"electrodes": [[0, 1], [1, 0]]}, "finite size"),
    ],
)
def test_bad_input_is_named(scan, keys, message):
    with pytest.raises(InputError, match=message):
        Resistivity.of_scan(disc(2), Scan(**vars(BLANK) | scan), **{"contact": 0.1} | keys)


PROBLEM = f"""
[mesh]
shape = "disc"
radius = 1.0
cells = 4
electrodes = {COUNT}
width = {WIDTH}
[model]
type = "resistivity"
currents = "currents.csv"
patterns = {ADJACENT.tolist()}
[prior]
range = 1.0
std = 0.01
mean = 0.693
[[observations]]
file = "scan.npy"
quantity = "voltage"
noise = 0.02
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("currents.csv", CURRENTS, delimiter=",")
    np.save("scan.npy", concentric(2.0, 2.0, CONTACTS))


def test_a_problem_file_finds_each_contact(folder, capsys):
    Path("problem.toml").write_text(PROBLEM)
    assert not main(["run", "problem.toml", "-o", "out"])
    estimates = json.loads(Path("out/summary.json").read_text())["estimates"]
    found = [estimates[f"contact.{name}"]["median"] for name in NAMES]
    assert found == pytest.approx(CONTACTS, abs=0.02)
    assert fespde.load("out").summary.estimates.keys() == estimates.keys()
    Path("new.csv").write_text("injection,measurement\n5,2\n")
    capsys.readouterr()
    assert not main(["forecast", "out", "new.csv"])
    mean = float(capsys.readouterr().out.split(",")[-2])
    assert mean == pytest.approx(np.load("scan.npy")[4, 1], abs=0.02)


@pytest.mark.parametrize(
    ("quantity", "table"),
    [
        ("voltage", "injection;measurement;value\n1;3;-0,5\n2;1;\n"),
        ("resistance", "a,b,m,n,value\n1,2,1,4,-0.5\n1,2,3,4,NA\n"),
    ],
)
def test_a_problem_file_takes_a_row_a_reading(folder, quantity, table):
    Path("rows.csv").write_text(table)
    problem = tomllib.loads(PROBLEM)
    problem["observations"][0] |= {"file": "rows.csv", "quantity": quantity}
    if quantity == "resistance":
        problem["model"] = {"type": "resistivity", "electrodes": NAMES}
    with pytest.warns(UserWarning, match="line 3"):
        (data,) = fespde.load_problem(problem).model.observations
    assert (data.quantity, data.values.tolist()) == (quantity, [-0.5])


@pytest.mark.parametrize("condense", ["false", "true"])
def test_a_problem_file_takes_a_reference_by_rows(folder, condense):
    water = concentric(3.0, 3.0, [0.3] * COUNT)
    rows = [f"{i + 1},{j + 1},{value}" for (i, j), value in np.ndenumerate(water)]
    Path("water.csv").write_text("\n".join(["injection,measurement,voltage", *rows[::-1]]))
    keys = f'reference = "water.csv"\ncondense = {condense}\n[prior]'
    Path("problem.toml").write_text(PROBLEM.replace("[prior]", keys))
    model = fespde.load_problem("problem.toml").model
    assert model.observations[0].size == (12 if condense == "true" else 28)
    assert model.background == pytest.approx({"resistivity": 3.0, "contact": 0.3}, rel=0.05)
