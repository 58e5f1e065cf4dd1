import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    assemble,
    conditional,
    div,
    dot,
    dS,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    interpolate,
    jump,
    pi,
    sin,
    split,
    sym,
)
from petsc4py import PETSc

import fespde

POINTS = np.array([[0.31, 0.22], [0.5, 0.5], [0.83, 0.64], [0.12, 0.9], [1.0, 0.4]])


def square(cells=8, cell="triangle"):
    return fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], cells, cell))


def sensors(quantity="state", components=1, points=POINTS):
    return fespde.Observations(points, np.zeros((len(points), components)), quantity)


def wavy(space):
    return space.interpolate(lambda p: np.sin(3 * p[:, 0]) * np.cos(2 * p[:, -1]))


def check_derivatives(model, field, accuracy=1e-9):
    """The Taylor test, the adjoint identity, and a batch against its single columns."""
    assert fespde.taylor_test(model, field) == pytest.approx(2, abs=0.1)
    rng, at = np.random.default_rng(1), model.predict(field)
    D, W = model.space.white_noise(rng, 3), rng.standard_normal((len(at.values), 3))
    single, JD, JtW = at.adjoint(W[:, :1]), at.tangent(D), at.adjoint(W)
    assert np.abs(JD).max() > 0
    np.testing.assert_allclose(
        model.space.layout.gram(JtW, D), W.T @ JD, rtol=0, atol=accuracy * np.abs(W.T @ JD).max()
    )
    np.testing.assert_allclose(single, JtW[:, :1], rtol=0, atol=accuracy * np.abs(JtW).max())
    np.testing.assert_allclose(at.tangent(D[:, :1]), JD[:, :1], atol=accuracy * np.abs(JD).max())
    return np.concatenate([at.values, JD.ravel()])


def poisson(space, observations=None, source=1.0, side="west", value=0.0, scale=1.0, **keys):
    V = FunctionSpace(space.mesh.domain, "CG", 1)

    def residual(u, v, x):
        return (Constant(scale) * exp(x) * inner(grad(u), grad(v)) - Constant(source) * v) * dx

    bc = DirichletBC(V, value, space.mesh.boundary(side))
    return fespde.PDE(space, observations or [sensors()], V, residual, bc, **keys)


def nonlinear(space, observations=(), **keys):
    """With x = X + Y, the solution is sin(πX) sin(πY) + X."""
    V, (X, Y) = FunctionSpace(space.mesh.domain, "CG", 2), SpatialCoordinate(space.mesh.domain)
    exact = sin(pi * X) * sin(pi * Y) + X

    def flow(u, x):
        return -exp(x) * (1 + u**2) * grad(u)

    def residual(u, v, x):
        return (-dot(flow(u, x), grad(v)) - div(flow(exact, X + Y)) * v) * dx(degree=6)

    bc = DirichletBC(V, X, "on_boundary")
    return fespde.PDE(
        space, observations, V, residual, bc, quantities={"flow": flow}, **keys
    ), exact


def mixed(space, **keys):
    """Flow from a source to a sink in a closed box."""
    domain = space.mesh.domain
    Z = FunctionSpace(domain, "RT", 1) * FunctionSpace(domain, "DG", 0)

    def residual(z, w, x):
        (u, p), (v, q), source = split(z), split(w), SpatialCoordinate(domain)[0] - 0.5
        return (exp(-x) * dot(u, v) - p * div(v) - (div(u) - source) * q) * dx(degree=3)

    quantities = {
        "velocity": lambda z, x: split(z)[0],
        "pressure": lambda z, x: split(z)[1],
        "divergence": lambda z, x: div(split(z)[0]) * exp(x),
    }
    observations = [sensors("velocity", 2), sensors("pressure"), sensors("divergence")]
    bc = DirichletBC(Z.sub(0), 0, "on_boundary")
    return fespde.PDE(
        space, observations, Z, residual, bc, quantities=quantities, zero_mean=Z.sub(1), **keys
    )


def factorisations(action):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatCholFctrSym", "MatCholFctrNum")]
    before = [event.getPerfInfo()["count"] for event in events]
    action()
    return [event.getPerfInfo()["count"] - n for event, n in zip(events, before, strict=True)]


def test_nonlinear_problem_converges_to_its_exact_solution():
    errors = []
    for cells in (4, 8, 16):
        space = square(cells)
        model, exact = nonlinear(space)
        errors.append(errornorm(exact, model.solve(space.points.sum(axis=1))))
    assert np.polyfit(np.log([4, 8, 16]), np.log(errors), 1)[0] == pytest.approx(-3, abs=0.15)


def test_derivatives_of_a_nonlinear_problem_and_a_nonlinear_quantity():
    space = square()
    model, _ = nonlinear(space, [sensors(), sensors("flow", 2), sensors("field")])
    assert not model.linear
    check_derivatives(model, wavy(space))


def test_a_failed_solve_leaves_the_model_sound():
    space = square()
    model, _ = nonlinear(space, [sensors()])
    expected = model.predict(wavy(space)).values
    for value in (800.0, -800.0, np.nan):
        with pytest.raises(fespde.SolveError):
            model.predict(space.interpolate(value))
        np.testing.assert_allclose(model.predict(wavy(space)).values, expected, rtol=1e-9)


def test_newton_is_damped_where_full_steps_diverge():
    space = fespde.FieldSpace(fespde.interval([0, 1], 4))

    def model(residual):
        V = space.function_space
        return fespde.PDE(space, [], V, lambda u, v, x: residual(u - x) * v * dx, guess=Constant(9))

    solution = model(lambda e: e / (1 + e**2) ** 0.5).solve(1.0)
    np.testing.assert_allclose(solution.dat.data_ro, 1.0)
    with pytest.raises(fespde.SolveError, match="Newton"):
        model(lambda e: 1 + e**2).solve(1.0)


def test_mixed_problem_with_a_free_constant():
    space = square(16)
    model = mixed(space)
    u, p = model.solve(0.0).subfunctions
    X, _ = SpatialCoordinate(space.mesh.domain)
    assert errornorm(as_vector([X * (X - 1) / 2, 0]), u) < 0.01
    assert errornorm(X**2 / 4 - X**3 / 6 - 1 / 24, p) < 0.002
    assert abs(assemble(p * dx)) < 1e-14
    check_derivatives(model, wavy(space))


def test_options_reach_petsc():
    space = square()
    schur = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "ksp_type": "fgmres"}
    schur |= {"pc_fieldsplit_schur_precondition": "selfp"}
    expected = check_derivatives(mixed(space), wavy(space))
    found = check_derivatives(mixed(space, solver_options=schur), wavy(space))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    with pytest.raises(fespde.SolveError, match="DIVERGED"):
        poisson(space, solver_options={"pc_type": "none", "ksp_max_it": 2}).predict(wavy(space))
    with pytest.raises(fespde.InputError, match="cholesy"):
        poisson(space, solver_options={"pc_type": "cholesy"}).predict(wavy(space))


def test_quantities_are_exact_on_curved_cells():
    space = fespde.FieldSpace(fespde.shell(0), degree=2)
    points = np.array([[0.5, 0.1, -0.3], [-0.2, -0.6, 0.3]])
    X = SpatialCoordinate(space.mesh.domain)
    quantities = {"slope": lambda u, x: exp(x) * X[1] * grad(x)}
    V = FunctionSpace(space.mesh.domain, "DG", 0)
    observations = [sensors("slope", 3, points)]
    model = fespde.PDE(
        space, observations, V, lambda u, v, x: u * v * dx(degree=2), quantities=quantities
    )
    slope = np.array([1.0, -2.0, 0.5])
    expected = np.outer(np.exp(points @ slope) * points[:, 1], slope)
    np.testing.assert_allclose(model.predict(space.points @ slope).values, expected.ravel(), 1e-9)


def test_source_problem_is_found_to_be_linear_and_is_factorised_once():
    space = square()
    V = VectorFunctionSpace(space.mesh.domain, "CG", 1)

    def model(load):
        def residual(u, v, x):
            return (inner(sym(grad(u)), grad(v)) - load(x) * v[1]) * dx

        bc = DirichletBC(V, 0, space.mesh.boundary("west"))
        sag = {"sag": lambda u, x: u[1] + 1}
        return fespde.PDE(space, [sensors("sag")], V, residual, bc, quantities=sag)

    assert not model(lambda x: conditional(x > 0, 1, 0)).linear
    linear = model(lambda x: x)
    assert linear.linear
    assert factorisations(lambda: check_derivatives(linear, wavy(space))) == [1, 1]


def test_a_prediction_outlives_later_ones():
    space = square()
    model, D = poisson(space), space.white_noise(np.random.default_rng(0), 2)
    first = model.predict(wavy(space))
    tangent, adjoint = first.tangent(D), first.adjoint(np.eye(5))
    model.predict(-wavy(space)).tangent(D)
    np.testing.assert_allclose(first.tangent(D), tangent, atol=1e-14)
    model.predict(-wavy(space))
    np.testing.assert_allclose(first.adjoint(np.eye(5)), adjoint, atol=1e-14)


def test_experiments_share_a_factorisation_when_they_can():
    space = square()
    keys = [{}, {"source": -2.0}, {"side": "north"}, {"value": 3.0}]
    model = fespde.Experiments(poisson(space, **each) for each in keys)

    def gradient(field):
        model.predict(field).adjoint(np.ones((20, 1)))

    assert factorisations(lambda: gradient(wavy(space))) == [2, 2]
    assert factorisations(lambda: gradient(-wavy(space))) == [0, 2]
    apart = [poisson(space, **each).predict(wavy(space)).values for each in keys]
    np.testing.assert_allclose(model.predict(wavy(space)).values, np.ravel(apart), atol=1e-13)
    check_derivatives(model, wavy(space))


def test_experiments_whose_constants_differ_keep_their_own_operators():
    space = square()
    model = fespde.Experiments(poisson(space, scale=scale) for scale in (1.0, 2.0))
    at = model.predict(wavy(space))
    for one, two in (np.split(at.values, 2), np.split(at.adjoint(np.eye(10)), 2, axis=1)):
        np.testing.assert_allclose(one, 2 * two, atol=1e-14)


class Blocks(fespde.FieldSpace):
    """A field that is constant on each cell."""

    def __init__(self, mesh):
        super().__init__(mesh)
        self.degree, self.function_space = 0, FunctionSpace(mesh.domain, "DG", 0)
        self.layout = type(self.layout)(self.comm, self.function_space.dof_dset.size)
        self.unknowns = self.layout.global_size
        centres = VectorFunctionSpace(mesh.domain, "DG", 0)
        self.points = assemble(interpolate(SpatialCoordinate(mesh.domain), centres)).dat.data_ro


def aristoff_bangerth():
    coarse, fine = (fespde.rectangle([[0, 1], [0, 1]], n, "quadrilateral") for n in (8, 32))
    V = FunctionSpace(fine.domain, "CG", 1)
    points = np.array([(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)])

    def residual(u, v, x):
        return (exp(x) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2)

    bc = DirichletBC(V, 0, "on_boundary")
    return fespde.PDE(Blocks(coarse), [sensors(points=points)], V, residual, bc)


def test_aristoff_bangerth_vectors(shared_data):
    model, folder = aristoff_bangerth(), shared_data / "laplace_benchmark"
    block = (8 * model.space.points).astype(int) @ [1, 8]
    inputs = sorted(folder.glob("input.*.txt"))
    assert inputs
    for path in inputs:
        expected = np.loadtxt(folder / f"output.{path.name.split('.')[1]}.z.txt")
        found = model.predict(np.log(np.loadtxt(path))[block]).values
        np.testing.assert_allclose(found, expected.ravel(), rtol=1e-6)


def test_bad_input_is_named():
    space = square()
    V = space.function_space
    with pytest.raises(fespde.InputError, match="Did you mean 'state'"):
        poisson(space, [sensors("stat")])
    with pytest.raises(fespde.InputError, match="has 1 component"):
        poisson(space, [sensors(components=2)])
    with pytest.raises(fespde.InputError, match=r"state: the point \(2, 2\)"):
        poisson(space, [sensors(points=[[2.0, 2.0]])])
    with pytest.raises(fespde.InputError, match="first derivatives"):
        nonlinear_space = fespde.FieldSpace(space.mesh, 2)
        poisson(nonlinear_space, [sensors("q")], quantities={"q": lambda u, x: div(grad(x))})
    with pytest.raises(fespde.InputError, match="UFL form"):
        fespde.PDE(space, [], V, lambda u, v, x: u * v)
    with pytest.raises(fespde.InputError, match="UFL form"):
        fespde.PDE(space, [], V, lambda u, v, x: u * v * dx - x * dx)
    with pytest.raises(fespde.InputError, match="does not depend on the state"):
        fespde.PDE(space, [], V, lambda u, v, x: x * v * dx)
    with pytest.raises(fespde.InputError, match="same FieldSpace"):
        fespde.Experiments([poisson(space), poisson(square())])
    floating = fespde.PDE(space, [], V, lambda u, v, x: (inner(grad(u), grad(v)) - x * v) * dx)
    with pytest.raises(fespde.SolveError, match="unique"):
        floating.solve(1.0)


def every_kind():
    from models.test_numpy_model import blur
    from models.test_transient import reaction

    space = square()
    steady, _ = nonlinear(space, [sensors(), sensors("flow", 2), sensors("field")])
    with pytest.raises(fespde.SolveError):
        steady.predict(wavy(space) + 800 * (space.comm.rank == space.comm.size - 1))
    pumps = fespde.Experiments([poisson(space), poisson(space, source=2.0)])
    V = FunctionSpace(space.mesh.domain, "DG", 0)
    cells = fespde.PDE(
        space, [sensors()], V, lambda u, v, x: jump(u) * jump(v) * dS + (u - x) * v * dx
    )
    models = steady, cells, mixed(space), pumps, aristoff_bangerth(), reaction(space), blur(space)
    return [check_derivatives(model, wavy(model.space)) for model in models]


def test_every_kind_of_model_gives_the_same_on_three_ranks(on_ranks):
    for serial, parallel in zip(every_kind(), on_ranks(3, every_kind), strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-8 * np.abs(serial).max())
