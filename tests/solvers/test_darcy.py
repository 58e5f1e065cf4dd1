"""The forward problem, against exact solutions."""

import runpy
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial import KDTree

import fespde
from fespde.solvers import Darcy


def unit_mesh(cell, n):
    if cell == "interval":
        return fespde.interval([0, 1], n)
    if cell in ("triangle", "quadrilateral"):
        return fespde.rectangle([[0, 1]] * 2, [n] * 2, cell)
    return fespde.box([[0, 1]] * 3, [n] * 3, cell)


def manufactured_errors(cell, n, **options):
    mesh = unit_mesh(cell, n)
    space, c = fespde.FieldSpace(mesh), fd.SpatialCoordinate(mesh.domain)
    x = c[0] - 0.5 * c[mesh.dimension - 1]
    p = fd.sin(1.0 + fd.dot(fd.as_vector([2.0, 1.5, 1.0][: mesh.dimension]), c))
    u = -fd.exp(x) * fd.grad(p)
    outflow = fd.dot(u, fd.FacetNormal(mesh.domain))
    flux = {side: outflow for side in mesh.boundaries if side != "west"}
    model = Darcy(space, source=fd.div(u), pressure={"west": p}, flux=flux, **options)
    errors = [a - b for a, b in zip(model.solve(space.interpolate(x)), (u, p), strict=True)]
    return np.sqrt([fd.assemble(fd.inner(e, e) * fd.dx(degree=4)) for e in errors])


@pytest.mark.parametrize(
    ("cell", "n", "options", "velocity_order"),
    [
        ("interval", 16, {}, 1),
        ("triangle", 8, {}, 1),
        ("triangle", 8, {"lumped": False}, 2),
        ("triangle", 8, {"elements": "lagrange"}, 1),
        ("quadrilateral", 8, {}, 1),
        ("quadrilateral", 8, {"elements": "hdiv"}, 2),
        ("tetrahedron", 4, {}, 1),
        ("hexahedron", 4, {}, 1),
    ],
)
def test_convergence_at_the_textbook_rate(cell, n, options, velocity_order):
    coarse, fine = (manufactured_errors(cell, m, **options) for m in (n, 2 * n))
    assert np.all(np.log2(coarse / fine) > np.array([velocity_order, 2]) - 0.15)


@pytest.mark.parametrize("lumped", [True, False])
def test_hdiv_conserves_mass_in_each_cell(lumped):
    mesh = unit_mesh("triangle", 6)
    space, (a, b) = fespde.FieldSpace(mesh), fd.SpatialCoordinate(mesh.domain)
    model = Darcy(space, source=a * b, pressure={"west": b}, flux={"north": a}, lumped=lumped)
    field = space.white_noise(np.random.default_rng(0), 1)[:, 0]
    velocity, _ = model.solve(field, 1e-13)
    cell = fd.TestFunction(fd.FunctionSpace(mesh.domain, "DG", 0))
    assert fd.assemble((fd.div(velocity) - a * b) * cell * fd.dx).dat.data_ro == pytest.approx(
        0, abs=1e-11
    )
    outflows = [model.flux(field, side) for side in ("west", "east", "north")]
    assert outflows == pytest.approx([0.25 - 0.5, 0.0, 0.5])


def sensors(points):
    zeros = np.zeros(np.shape(points))
    return [
        fespde.Observations(points, zeros[:, 0], "pressure"),
        fespde.Observations(points, zeros, "velocity"),
    ]


SCHEMES = [
    ("triangle", {}),
    ("triangle", {"solver_options": {"pc_type": "gamg"}}),
    ("triangle", {"lumped": False}),
    ("quadrilateral", {}),
    ("quadrilateral", {"lumped": False}),
    ("quadrilateral", {"lumped": False, "solver_options": {"pc_type": "lu"}}),
]
POINTS = np.array([[0.13, 0.71], [0.52, 0.33], [0.97, 0.04]])


@pytest.mark.parametrize(("cell", "options"), SCHEMES)
def test_with_no_pressure_boundary_the_pressure_has_zero_mean(cell, options):
    space = fespde.FieldSpace(unit_mesh(cell, 24))
    model = Darcy(space, sensors(POINTS), source=2.0, flux={"east": 2.0}, **options)
    pressure, velocity = np.split(model.predict(space.interpolate(0.0)).values, [3])
    assert pressure == pytest.approx(1 / 3 - POINTS[:, 0] ** 2, abs=1 / 24**2)
    assert velocity.reshape(3, 2) == pytest.approx(POINTS * [2, 0], abs=1 / 24)
    u, p = model.solve(space.interpolate(0.0))
    for function, values in ((u, velocity), (p, pressure)):
        probe = fespde.Probe(function.function_space(), POINTS)
        assert probe.evaluate(function.dat.data_ro.ravel()) == pytest.approx(values, abs=1e-8)


@pytest.mark.parametrize(("cell", "options"), SCHEMES)
def test_results_do_not_depend_on_units(cell, options):
    def scaled(origin, length, permeability, datum, drop):
        speed = permeability * drop / length
        space = fespde.FieldSpace(fespde.rectangle([[origin, origin + length]] * 2, [24, 24], cell))
        model = Darcy(
            space,
            sensors(origin + length * POINTS),
            source=speed / length,
            pressure={"west": datum + drop, "east": datum},
            flux={"north": 0.3 * speed},
            **options,
        )
        field = np.sin(5 * (space.points - origin).sum(axis=1) / length) + np.log(permeability)
        prediction = model.predict(field, 1e-8)
        units = np.repeat([drop, speed], [3, 6])
        gradient = prediction.adjoint(1 / units[:, None])[np.argsort(space.numbering), 0]
        return np.r_[(prediction.values - np.repeat([datum, 0], [3, 6])) / units, gradient]

    assert scaled(5e6, 300.0, 1e-14, 1e7, 2.0) == pytest.approx(scaled(0, 1, 1, 0, 1), abs=1e-6)


def test_a_source_by_region():
    grid = unit_mesh("triangle", 4).data
    left = np.flatnonzero(grid.points[grid.cells].mean(axis=1)[:, 0] < 0.25)
    mesh = fespde.Mesh(
        type(grid)(grid.points, grid.cells, grid.cell_type, grid.boundaries, {"pond": left})
    )
    space = fespde.FieldSpace(mesh)
    model = Darcy(space, source={"pond": 3.0}, pressure={"east": 0.0})
    assert model.flux(space.interpolate(0.0), "east") == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("triangle", {"pressure": {"wets": 1}}, "pressure: .*Did you mean 'west'"),
        ("triangle", {"pressure": 1.0}, "maps each boundary"),
        ("triangle", {"pressure": {"west": "high"}}, "pressure on 'west' must be a finite"),
        ("triangle", {"pressure": {"west": 1, 1: 2}}, "overlap"),
        ("triangle", {"pressure": {"west": 1}, "flux": {1: 0}}, "share a boundary"),
        ("triangle", {"source": np.nan}, "source must be a finite"),
        ("triangle", {"source": {"pond": 1}}, "source: unknown region"),
        ("triangle", {"source": 1.0, "flux": {"east": 0.9}}, "add up to 1 but the outflow to 0.9"),
        ("triangle", {"elements": "mixed"}, "'lagrange' or 'hdiv'"),
        ("triangle", {"elements": "lagrange", "lumped": True}, "cannot be lumped"),
        ("triangle", {"lumped": "no"}, "true or false"),
        ("triangle", {"solver_options": "gamg"}, "is a table"),
        ("triangle", {"solver_options": {"pc_type": "ilu"}}, "'cholesky' or 'gamg'"),
        ("triangle", {"solver_options": {"ksp_type": "gmres"}}, "ksp_type"),
        ("triangle", {"solver_options": {"pc_type": "gamg", "pc_gamg_type": "x"}}, "PETSc cannot"),
        ("triangle", {"lumped": False, "solver_options": {"ksp_type": "x"}}, "PETSc cannot"),
        ("hexahedron", {"elements": "hdiv"}, "no 'hdiv' elements"),
    ],
)
def test_bad_input_is_refused(cell, options, message):
    space = fespde.FieldSpace(unit_mesh(cell, 2))
    with pytest.raises(fespde.InputError, match=message):
        Darcy(space, **options).predict(space.interpolate(0.0))


@pytest.mark.parametrize(("cell", "options"), SCHEMES[:3])
def test_an_impossible_field_raises_and_leaves_the_model_usable(cell, options):
    space = fespde.FieldSpace(unit_mesh(cell, 24))
    model = Darcy(space, sensors(POINTS), pressure={"west": 1.0, "east": 0.0}, **options)
    for bad in (np.nan, 1e3, -1e3):
        with pytest.raises(fespde.SolveError):
            model.predict(space.interpolate(bad))
    assert model.predict(space.interpolate(0.0)).values[:3] == pytest.approx(1 - POINTS[:, 0])


@pytest.mark.parametrize("lumped", [True, False])
def test_a_solve_that_does_not_converge_raises(lumped):
    space = fespde.FieldSpace(unit_mesh("triangle", 24))
    options = {"ksp_max_it": 2} | ({"pc_type": "gamg"} if lumped else {})
    model = Darcy(space, source=1.0, pressure={"west": 0.0}, lumped=lumped, solver_options=options)
    with pytest.raises(fespde.SolveError, match="converge"):
        model.predict(space.interpolate(0.0))


def test_the_shell_matches_the_authors_program(shared_data):
    """Their velocities are of refinement 4; ours, of refinement 3, are allowed 5%."""
    problem = runpy.run_path(Path(__file__).parents[2] / "demos" / "shell_problem.py")
    table = np.loadtxt(shared_data / "shell_velocities.csv", delimiter=",", skiprows=1)
    points, velocities = np.hsplit(table, 2)
    assert KDTree(problem["sensor_points"]()).query(points)[0].max() < 1e-3
    space = fespde.FieldSpace(fespde.shell(3), 2)
    model = problem["darcy"](space, [fespde.Observations(points, velocities, "velocity")])
    values = model.predict(space.interpolate(problem["true_field"]), 1e-4).values
    assert np.linalg.norm(values - velocities.ravel()) < 0.05 * np.linalg.norm(velocities)
