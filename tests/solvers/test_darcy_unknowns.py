"""Anisotropy, zones and unknown sources, in the two models of Darcy's law."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

import fespde
from fespde import FieldSpace, InputError, Joint, Matern, Observations, Scalar, Tensor, Zones
from fespde.files.problem.problem import read_problem
from fespde.solvers import Darcy, Diffusion

from .test_darcy import unit_mesh

EXACT, GAMG = {"lumped": False}, {"solver_options": {"pc_type": "gamg"}}
OPEN = {"source": 1.0, "pressure": {"west": 1.0, "east": 0.0}, "flux": {"north": 0.3}}
TILTED = [[2.0, 0.7], [0.7, 0.5]]


def layered(cell, n):
    grid = unit_mesh(cell, n).data
    mesh_data = None
    if MPI.COMM_WORLD.rank == 0:
        left = grid.points[grid.cells].mean(axis=1)[:, 0] < 0.5
        regions = {"sand": np.flatnonzero(left), "clay": np.flatnonzero(~left)}
        mesh_data = type(grid)(grid.points, grid.cells, grid.cell_type, grid.boundaries, regions)
    return fespde.Mesh(mesh_data)


def sets(points, *quantities):
    shapes = {"velocity": np.shape(points)}
    return [Observations(points, np.zeros(shapes.get(q, len(points))), q) for q in quantities]


def turning_errors(Model, cell, n, unknown, options):
    """The principal axes are tilted. In 2D they also turn from place to place."""
    mesh = unit_mesh(cell, n)
    space, c, d = FieldSpace(mesh), fd.SpatialCoordinate(mesh.domain), mesh.dimension
    if d == 2:
        cos, sin = fd.cos(0.4 + 0.5 * c[1]), fd.sin(0.4 + 0.5 * c[1])
        R = fd.as_matrix([[cos, -sin], [sin, cos]])
    else:
        R = fd.Constant(Rotation.from_rotvec([0.3, 0.5, 0.4]).as_matrix())
    x, principal = c[0] - 0.5 * c[d - 1], np.array([2.0, 0.4, 1.0][:d])
    A, L = (R * fd.Constant(np.diag(v)) * R.T for v in (principal, np.log(principal)))
    p = fd.sin(1.0 + fd.dot(fd.as_vector([2.0, 1.5, 1.0][:d]), c))
    u = -fd.exp(x) * A * fd.grad(p)
    flux = {side: fd.dot(u, fd.FacetNormal(mesh.domain)) for side in mesh.boundaries}
    del flux["west"]
    options = {"pressure": {"west": p}, "flux": flux, **options}
    if unknown:
        tensor = Tensor(Matern(space)).space
        entries = {name: L[i, j] + x * (i == j) for name, (i, j) in tensor.entries.items()}
        both = fespde.Unknowns({"source": space, "permeability": tensor})
        vector = both.interpolate({"permeability": entries, "source": fd.div(u) - 1})
        found = Model(both, source=1.0, **options).solve(vector)
    else:
        found = Model(space, source=fd.div(u), anisotropy=A, **options).solve(space.interpolate(x))
    errors = [a - b for a, b in zip(found, (u, p), strict=True)]
    return np.sqrt([fd.assemble(fd.inner(e, e) * fd.dx(degree=4)) for e in errors])


@pytest.mark.parametrize("unknown", [False, True])
@pytest.mark.parametrize(
    ("Model", "cell", "n", "options", "velocity_order"),
    [
        (Darcy, "triangle", 8, {}, 1),
        (Darcy, "triangle", 8, EXACT, 2),
        (Darcy, "quadrilateral", 8, {}, 1),
        (Darcy, "quadrilateral", 8, EXACT, 1),
        (Darcy, "tetrahedron", 4, {}, 1),
        (Diffusion, "triangle", 8, {}, 2),
    ],
)
def test_convergence_under_a_tilted_tensor(Model, cell, n, options, velocity_order, unknown):
    coarse, fine = (turning_errors(Model, cell, m, unknown, options) for m in (n, 2 * n))
    assert np.all(np.log2(coarse / fine) > np.array([velocity_order, 2]) - 0.15)


@pytest.mark.parametrize("options", [{}, GAMG])
def test_uniform_flow_is_exact_in_tilted_hexahedra_and_si_units(options):
    mesh, slope = unit_mesh("hexahedron", 4), np.array([1.0, -2.0, 0.5])
    R = Rotation.from_rotvec([0.3, 0.5, 0.4]).as_matrix()
    K, points = R @ np.diag([1, 0.1, 1e-3]) @ R.T, np.random.default_rng(0).random((3, 3))
    p = fd.dot(fd.Constant(slope), fd.SpatialCoordinate(mesh.domain))
    options = {"pressure": dict.fromkeys(mesh.boundaries, p), **options}
    space, observations = FieldSpace(mesh), sets(points, "velocity")
    tensor, L = Tensor(Matern(space)).space, logm(K) + np.log(1e-14) * np.eye(3)
    for model, values in [
        (Darcy(space, observations, anisotropy=K.tolist(), **options), np.log(1e-14)),
        (Darcy(tensor, observations, **options), {k: L[ij] for k, ij in tensor.entries.items()}),
    ]:
        found = model.predict(model.space.interpolate(values)).values
        np.testing.assert_allclose(found, np.tile(-expm(L) @ slope, 3), rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "keys", "values", "outflow"),
    [
        ("darcy", "anisotropy = [3, 0.1]", 0.0, 3.0),
        ("diffusion", "anisotropy = [[3, 0], [0, 0.1]]", 0.0, 3.0),
        ("darcy", "permeability = 2\n[unknowns.source]\ntype = 'scalar'", {"source": 4.0}, 4.0),
        ("darcy", "[prior]\ntype = 'tensor'", 0.0, 1.0),
    ],
)
def test_a_problem_file_gives_the_keys(tmp_path, kind, keys, values, outflow):
    (tmp_path / "wells.csv").write_text("x,y,value\n0.3,0.4,0.7\n0.6,0.5,0.4\n")
    (tmp_path / "problem.toml").write_text(f"""
        mesh = {{ shape = "rectangle", bounds = [[0, 1], [0, 1]], cells = [4, 4] }}
        observations = [{{ file = "wells.csv", quantity = "pressure" }}]
        [model]
        type = "{kind}"
        pressure = {{ west = 1, east = 0 }}
        {keys}
    """)
    model = read_problem(tmp_path / "problem.toml").model
    assert model.flux(model.space.interpolate(values), "east") == pytest.approx(outflow)


SCHEMES = [
    (Darcy, "triangle", {}),
    (Darcy, "triangle", EXACT),
    (Darcy, "quadrilateral", {}),
    (Darcy, "quadrilateral", EXACT),
    (Diffusion, "triangle", {}),
]


@pytest.mark.parametrize(("Model", "cell", "options"), SCHEMES)
def test_zones_in_series_conduct_as_their_harmonic_mean(Model, cell, options):
    mesh, k = layered(cell, 4), {"sand": 3.0, "clay": 0.01}
    space = Joint(permeability=Zones(mesh, positive=True), source=Zones(mesh)).space
    observations = sets([[0.2, 0.4], [0.7, 0.4]], "permeability", "source")
    model = Model(space, observations, pressure=OPEN["pressure"], anisotropy=[2, 5], **options)
    dry = space.interpolate({"permeability": k, "source": 0.0})
    assert model.flux(dry, "east") == pytest.approx(2 / (0.5 / 3 + 0.5 / 0.01))
    wet = space.interpolate({"permeability": k, "source": {"sand": 4.0, "clay": -1.0}})
    assert model.flux(wet, "east") + model.flux(wet, "west") == pytest.approx(1.5)
    assert model.predict(wet).values == pytest.approx([3.0, 0.01, 4.0, -1.0])
    alone = Model(space["permeability"], pressure=OPEN["pressure"], anisotropy=[2, 5], **options)
    assert alone.flux(alone.space.interpolate(k), "east") == pytest.approx(model.flux(dry, "east"))


@pytest.mark.parametrize(("Model", "cell", "options"), SCHEMES)
def test_unknown_scalars_act_as_given_ones(Model, cell, options):
    space, points = FieldSpace(unit_mesh(cell, 4)), np.random.default_rng(0).random((4, 2))
    observations, options = sets(points, "pressure", "velocity"), OPEN | options
    given = Model(space, observations, **options | {"source": 4.0})
    expected = given.predict(space.interpolate(np.log(2))).values
    both = Joint(permeability=Scalar(positive=True), source=Scalar(positive=True)).space
    model = Model(both, observations, mesh=space.mesh, **options)
    assert model.predict(np.log([2, 3])).values == pytest.approx(expected, abs=1e-8)
    one = Joint(source=Scalar()).space
    model = Model(one, observations, mesh=space.mesh, permeability=2, **options)
    assert model.linear
    assert model.predict(np.array([3.0])).values == pytest.approx(expected, abs=1e-8)


def cases(kinds_a_scheme=4):
    """Each kind of unknown on each path, or some of them in turn."""
    for i, (Model, cell, options) in enumerate(SCHEMES):
        field = Matern(FieldSpace(mesh := layered(cell, 4)))
        kinds = [
            ({"permeability": Tensor(field), "source": field}, {}, "permeability.xy"),
            ({"source": Zones(mesh, positive=True), "permeability": Zones(mesh)}, {}, "field"),
            ({"permeability": field, "source": Scalar()}, {"anisotropy": TILTED}, "permeability"),
            ({"source": fespde.ByCell(field)}, {"permeability": 2.0}, "field"),
        ]
        for parts, keys, quantity in (kinds * 2)[(2 - i) % 4 :][:kinds_a_scheme]:
            points = np.random.default_rng(0).random((3, 2))
            observations = sets(points, "velocity", quantity, "pressure", "source")
            model = Model(Joint(**parts).space, observations, **OPEN, **options, **keys)
            yield model, 0.5 * model.space.white_noise(np.random.default_rng(1), 1)[:, 0]


def test_derivatives_are_of_second_order():
    for model, vector in cases():
        assert fespde.taylor_test(model, vector) > 1.95
        if "xy" in getattr(model.space.parts.get("permeability"), "parts", ()):
            assert fespde.taylor_test(model, 0.0) > 1.95  # where the principal values are equal


def results():
    found = []
    for model, vector in cases(2):
        at, probes = model.predict(vector), model.space.white_noise(np.random.default_rng(0), 2)
        changes, weights = at.tangent(probes), np.eye(len(at.values), 2) + 1
        products = model.space.layout.gram(at.adjoint(weights), probes)
        assert products == pytest.approx(weights.T @ changes, abs=1e-7)
        found += [at.values, changes.ravel(), [model.flux(vector, "east")]]
    return np.concatenate(found)


def test_two_ranks_agree_with_one(on_ranks):
    serial = results()
    assert on_ranks(2, results) == pytest.approx(serial, abs=1e-7)


def blind_response(n):
    field = Matern(FieldSpace(unit_mesh("triangle", n)))
    space = Joint(source=Scalar(), permeability=Tensor(field)).space
    points = np.random.default_rng(0).random((100, 2))
    model = Darcy(space, sets(points, "velocity"), pressure=OPEN["pressure"])
    vector = space.interpolate({"source": 0, "permeability": {"xx": 0.5, "yy": -0.5, "xy": 0.4}})
    [(_, changes, _)] = model.blind_spots(vector)
    odd = changes[:, :1]  # which keeps the drop in pressure
    return np.abs(model.predict(vector).tangent(odd)).mean()


def test_a_tensors_blind_spot_vanishes_from_the_velocities_as_the_mesh_is_refined():
    assert blind_response(32) < blind_response(8) / 3


def measured(Model, prior, truth, quantities, noise, **keys):
    rng = np.random.default_rng(0)
    blank = sets(rng.random((30, 2)), *quantities)
    values = Model(prior.space, blank, **keys).predict(prior.space.interpolate(truth)).values
    parts = np.split(rng.normal(values, noise), np.cumsum([each.size for each in blank])[:-1])
    observations = [
        Observations(each.points, part.reshape(each.values.shape), each.quantity, noise=noise)
        for each, part in zip(blank, parts, strict=True)
    ]
    return fespde.infer(prior, Model(prior.space, observations, **keys), fespde.Laplace())


@pytest.mark.parametrize("Model", [Darcy, Diffusion])
def test_zones_and_a_recharge_are_inferred(Model):
    zones = Zones(layered("triangle", 4), positive=True)
    truth = {"permeability": {"sand": 3e-4, "clay": 2e-5}, "source": 1e-4}
    keys = {"pressure": {"west": 0.0}, "flux": {"east": -5e-5}, "anisotropy": TILTED}
    prior = Joint(permeability=zones, source=Scalar(positive=True))
    posterior = measured(Model, prior, truth, ["pressure"], 0.002, **keys)
    assert np.all(np.abs(posterior.mean - prior.space.interpolate(truth)) < 3 * posterior.std)
    assert np.all(posterior.std < 0.1)


def test_a_tensor_is_inferred():
    prior = Tensor(Matern(FieldSpace(unit_mesh("triangle", 5)), 2.0, 1.0, mean=0.0), 0.5)
    truth = {"xx": lambda x: 0.5 + 0.5 * x[:, 1], "yy": -0.5, "xy": 0.4}
    posterior = measured(Darcy, prior, truth, ["pressure", "velocity"], 0.01, **OPEN)
    errors = posterior.mean - prior.space.interpolate(truth)
    assert np.mean(np.abs(errors) < 2 * posterior.std) > 0.9
    assert np.linalg.norm(errors) < np.linalg.norm(prior.space.interpolate(truth)) / 2


def test_a_source_field_is_inferred_as_by_dense_algebra():
    space = FieldSpace(unit_mesh("triangle", 5))
    prior, keys = Joint(source=Matern(space, 0.7, 2.0, mean=0.0)), OPEN | {"permeability": 0.5}
    posterior = measured(
        Darcy, prior, {"source": lambda x: 3 * x[:, 1]}, ["pressure"], 0.01, **keys
    )
    [data] = [fit.observations for fit in posterior.fits]
    model, identity = Darcy(prior.space, [data], **keys), np.eye(space.unknowns)
    base = model.predict(0 * identity[0]).values
    J = np.column_stack([model.predict(e).values - base for e in identity]) / 0.01
    C = np.linalg.inv(prior.precision(identity) + J.T @ J)
    np.testing.assert_allclose(
        posterior.mean, C @ J.T @ (data.values.ravel() - base) / 0.01, 0, 1e-3
    )
    np.testing.assert_allclose(posterior.std, np.diag(C) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize("Model", [Darcy, Diffusion])
def test_bad_input_is_refused(Model):
    field = Matern(space := FieldSpace(unit_mesh("triangle", 2)))
    x, source = fd.SpatialCoordinate(space.mesh.domain), Joint(source=field).space
    for unknowns, keys, message in [
        (Joint(k=field).space, {}, "no unknown 'k'. Choose from: permeability, source"),
        (source, {"permeability": 1.0}, "unknown source would not"),
        (source, {}, "give `permeability`"),
        (source, {"permeability": -1.0}, "positive number"),
        (space, {"permeability": 1.0}, "both given and unknown"),
        (Joint(permeability=field, source=Tensor(field)).space, {}, "no tensor"),
        (Joint(permeability=Scalar()).space, {}, "its `mesh`"),
        (Tensor(field).space, {"anisotropy": [1, 2]}, "of its own"),
        (space, {"anisotropy": [1, 1, 0.1]}, r"such as \[1, 0.1\]"),
        (space, {"anisotropy": 10}, "for each axis"),
        (space, {"anisotropy": [[1, 0], [1]]}, "for each axis"),
        (space, {"anisotropy": [1, np.inf]}, "finite"),
        (space, {"anisotropy": [1, 0]}, "positive definite"),
        (space, {"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        (space, {"anisotropy": [[1, 0.5], [0, 1]]}, "symmetric"),
        (space, {"anisotropy": fd.as_vector([1, x[0] - 0.5])}, "positive definite"),
        (space, {"observations": sets([[0.5, 0.5]], "source")}, "Choose from: .*permeability"),
    ]:
        with pytest.raises(InputError, match=message):
            Model(unknowns, **keys)


def test_an_impossible_tensor_or_source_raises():
    field = Matern(FieldSpace(unit_mesh("triangle", 2)))
    model = Darcy(Joint(permeability=Tensor(field), source=Scalar(positive=True)).space, **OPEN)
    for row, bad in [(0, np.nan), (0, 40.0), (-1, 1e3), (-1, np.nan)]:
        vector = model.space.interpolate(0.0)
        vector[row] = bad
        with pytest.raises(fespde.SolveError):
            model.predict(vector)
