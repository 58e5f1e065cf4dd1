"""Models of several unknowns, and readings in time."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    as_vector,
    dS,
    dx,
    exp,
    grad,
    inner,
    jump,
    solve,
    sym,
)
from problems import unit_space
from scipy.linalg import expm, expm_frechet, hilbert

import fespde
from fespde import InputError, Joint, Matern, Observations, Scalar
from fespde.fem.unknowns import Scalars, TensorSpace, Unknowns
from fespde.models.protocol import SparsePrediction
from models.test_pde import POINTS, check_derivatives, sensors, square, wavy


def scalars(**positive):
    return Joint(**{name: Scalar(1.0, 1.0, positive=p) for name, p in positive.items()}).space


def flow(space, V, observations):
    """A tensor, a source by cell and a scalar rate, between two unknown heads."""
    Y = SpatialCoordinate(V.mesh())[1]

    def residual(u, v, x):
        cells = (inner(x.K * grad(u), grad(v)) - x["q"] * x.f * v) * dx(degree=2)
        return cells + x.q * jump(u) * jump(v) * dS

    def bcs(x):
        west, south = space.mesh.boundary("west"), space.mesh.boundary("south")
        return [DirichletBC(V, x.h * x.q * (1 + Y) + x.f, west), DirichletBC(V, x.h, south)]

    return fespde.PDE(space, observations, V, residual, bcs)


def steady():
    field = square(4)
    parts = {"K": TensorSpace(field), "f": fespde.FieldSpace(field.mesh, 0)}
    space = Unknowns(parts | {"q": Scalars(field.comm, True), "h": Scalars(field.comm)})
    observed = [sensors(), sensors("K", 4), sensors("field"), Observations(None, [0.0], "q")]
    model = flow(space, FunctionSpace(field.mesh.domain, "CG", 2), observed)
    # Isotropic, where the eigenvalues have no derivative.
    K = {"xx": wavy(field), "yy": wavy(field), "xy": 0.0}
    x = space.interpolate({"K": K, "f": 2.0, "q": 3.0, "h": -1.0})
    assert model.predict(x).values[-1] == pytest.approx(3.0)
    check_derivatives(model, x)
    return model.predict(x).values


def pulsed_loop(x, steps=4):
    """The unknowns stand in the operator, a source, a Dirichlet value and the initial state."""
    V, t = x.k.function_space(), Constant(0.0)
    u, old, source, v = Function(V), Function(V).interpolate(x.start), Function(V), TestFunction(V)
    F = ((u - old - source) * v + 0.1 * exp(x.k) * inner(grad(u), grad(v))) * dx(degree=2)
    bc = DirichletBC(V, x.h * t, 1)
    yield "u", old, 0.0
    for step in range(1, steps + 1):
        t.assign(step / steps)
        source.interpolate(x.h * x.k * t)
        solve(F == 0, u, bc)
        old.assign(u)
        yield "u", u, t
        yield "flux", t * x.h * grad(u), t


def timed():
    field = square(4)
    space = Unknowns({"h": Scalars(field.comm, True), "k": field, "start": Scalars(field.comm)})
    times = [0.0, 0.1, 0.5, 0.8, 1.0]
    u = Observations(POINTS[[0, 1, 0, 2, 1]], np.zeros(5), "u", columns={"time": times})
    flux = Observations(POINTS[:2], np.zeros((2, 2)), "flux", columns={"time": [0.9, 0.3]})
    model = fespde.Transient(space, [u, flux, Observations(None, [0.0], "h")], pulsed_loop)
    model.predict(space.interpolate({"h": 1.0, "k": 0.0, "start": 0.0}))
    x = space.interpolate({"h": 2.0, "k": wavy(field), "start": 0.5})
    check_derivatives(model, x)

    given = type("Given", (), {"h": 2.0, "k": field.function(wavy(field)), "start": Constant(0.5)})
    probe = fespde.Probe(field.function_space, u.points)
    series = [probe.evaluate(f.dat.data_ro) for name, f, _ in pulsed_loop(given) if name == "u"]
    expected = [
        np.interp(t, np.linspace(0, 1, 5), s)
        for t, s in zip(times, np.transpose(series), strict=True)
    ]
    np.testing.assert_allclose(model.predict(x).values[:5], expected, rtol=1e-7)
    return model.predict(x).values


def in_numpy():
    field = square(2)
    space = Unknowns({"q": Scalars(field.comm, True), "k": field})
    A = np.cos(np.arange(5)[:, None] * fespde.NumPyModel.points(space).sum(axis=1))

    def predict(x):
        return x["q"] ** 2 * (A @ x["k"])

    def jacobian(x):
        return {"q": 2 * x["q"] * (A @ x["k"]), "k": x["q"] ** 2 * A}

    def adjoint(x, w):
        return {name: w @ J for name, J in jacobian(x).items()}

    def tangent(x, d):
        return sum(np.dot(J, d[name]) for name, J in jacobian(x).items())

    x = space.interpolate({"q": 3.0, "k": 1.0})
    for keys in (
        {"jacobian": jacobian},
        {"adjoint": adjoint},
        {"adjoint": adjoint, "tangent": tangent},
    ):
        model = fespde.NumPyModel(space, [sensors()], predict, **keys)
        np.testing.assert_allclose(model.predict(x).values, 9 * A.sum(axis=1))
        found = check_derivatives(model, x)
    return found


def every_kind():
    return steady(), timed(), in_numpy()


def test_every_kind_of_model_takes_several_unknowns_on_any_ranks(on_ranks):
    for serial, parallel in zip(every_kind(), on_ranks(2, every_kind), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-8 * np.abs(serial).max())


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tensor_is_the_exponential_of_its_entries(dimension):
    field = unit_space(1, dimension)
    space, V = TensorSpace(field), field.function_space
    observed, direction = (
        [sensors(points=np.full((1, dimension), 0.3))],
        Constant(np.ones(dimension)),
    )
    model = fespde.PDE(
        space, observed, V, lambda u, v, K: (u - inner(K * direction, direction)) * v * dx
    )
    rng, B = np.random.default_rng(0), hilbert(dimension)
    for size in (0.0, 1e-7, 2.0):
        L = size * rng.standard_normal((dimension, dimension))
        # With two equal eigenvalues in 3D, and with none.
        for A in np.outer(L[0], L[0]), L + L.T:
            direction.assign(e := rng.standard_normal(dimension))
            A -= 20 * np.eye(dimension)
            x = space.interpolate({name: A[at] for name, at in space.entries.items()})
            assert model.predict(x).values[0] == pytest.approx(e @ expm(A) @ e, rel=1e-9, abs=0)
            change = space.interpolate({name: B[at] for name, at in space.entries.items()})
            slope = model.predict(x).adjoint(np.ones((1, 1)))[:, 0] @ change
            assert slope == pytest.approx(e @ expm_frechet(A, B)[1] @ e, rel=1e-6, abs=0)


def test_scalars_alone_may_hold_one_component_of_a_linear_problem():
    mesh, space = square(2).mesh, scalars(pull=False, weight=False)
    V = VectorFunctionSpace(mesh.domain, "CG", 1)

    def residual(u, v, x):
        return (inner(sym(grad(u)), grad(v)) - inner(as_vector([0, x.weight]), v)) * dx

    def bcs(x):
        west, east = mesh.boundary("west"), mesh.boundary("east")
        return DirichletBC(V, (0, 0), west), DirichletBC(V.sub(0), x.pull, east)

    model = fespde.PDE(space, [sensors(components=2)], V, residual, bcs)
    assert model.linear
    stretched = model.solve({"pull": 2.0, "weight": 0.0}).dat.data_ro
    np.testing.assert_allclose(stretched, mesh.domain.coordinates.dat.data_ro * [2, 0], atol=1e-12)
    check_derivatives(model, np.ones(2))


def test_bad_times_are_named():
    mesh, space = square(2).mesh, scalars(a=True)

    def run(times, steps, **keys):
        columns = {} if times is None else {"time": times}
        observed = Observations(POINTS[:2], [0, 0], "u", columns=columns)
        model = fespde.Transient(
            space, [observed], lambda x: [("u", x.a, *t) for t in steps], **keys
        )
        return model.predict(np.zeros(1)).values

    assert run([0.0, 0.3], [[0.0], [0.3 - 1e-12]], mesh=mesh) == pytest.approx(1.0)
    for times, steps, words in [
        ([0.5, 3.0], [[0], [1]], "time 3 lies outside the loop, which yields 'u' from 0 to 1"),
        ([0.5, 1.0], [[1], [0]], "must rise"),
        ([0.5, 1.0], [[]], r"yield \(\"u\", u, t\)"),
        (None, [[0], [1]], "column `time`"),
        (["noon", "one"], [[0], [1]], "must be numbers"),
    ]:
        with pytest.raises(InputError, match=words):
            run(times, steps, mesh=mesh)
    with pytest.raises(InputError, match="mesh=mesh"):
        run(None, [[]])


def test_experiments_keep_sparse_jacobians_and_blind_spots():
    space = square(4)
    direct = fespde.solvers.Direct(space, [Observations(POINTS, np.ones(5), noise=0.1)])
    at = fespde.Experiments([direct, direct]).predict(wavy(space))
    assert isinstance(at, SparsePrediction)
    np.testing.assert_allclose(at.jacobian @ wavy(space), at.values)

    unseen = (np.abs(direct.matrix).sum(axis=0) == 0)[:, None] * 1.0
    direct.blind_spots = lambda field: [("gaps", unseen, "Measure there.")]
    posterior = fespde.infer(Matern(space, 1.0, 1.0, mean=0.0), fespde.Experiments([direct]))
    assert "gaps" in [check.name for check in posterior.summary.checks if not check.passed]
