import numpy as np
import pyadjoint
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
    exp,
    grad,
    inner,
    solve,
)

import fespde
from models.test_pde import POINTS, check_derivatives, factorisations, sensors, square, wavy


def heat(space, steps=4, linear=True):
    """Crank-Nicolson from the field as the initial state, until t = 0.1."""
    V, dt = space.function_space, Constant(0.1 / steps)

    def simulate(field):
        u, old, w, v = Function(V), Function(V).assign(field), TrialFunction(V), TestFunction(V)
        a, L = ((f * v + s * dt / 2 * inner(grad(f), grad(v))) * dx for f, s in ((w, 1), (old, -1)))
        solver = LinearVariationalSolver(LinearVariationalProblem(a, L, u))
        for step in range(1, steps + 1):
            solver.solve()
            old.assign(u)
            yield f"u at {0.1 * step / steps:g}", u

    observations = [sensors("u at 0.1"), sensors("u at 0.05")]
    return fespde.Transient(space, observations, simulate, linear=linear)


def reaction_loop(field):
    """Nonlinear, with a source and a boundary value that follow the time."""
    V = field.function_space()
    u, old, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    old.interpolate(field**2)
    F = (u - old + 0.1 * (u**3 - t)) * v * dx + 0.1 * exp(field) * inner(grad(u), grad(v)) * dx
    for step in (1, 2, 3):
        t.assign(0.1 * step)
        solve(F == 0, u, DirichletBC(V, 5 * t, 1), solver_parameters={"snes_rtol": 1e-12})
        old.assign(1.5 * u - 0.5 * old)
        yield f"u{step}", u
        yield f"flow{step}", t * exp(field) * grad(u)


def reaction(space):
    observations = [sensors("u1"), sensors("flow2", 2), sensors("u3"), sensors("field")]
    return fespde.Transient(space, observations, reaction_loop)


def test_heat_converges_to_the_decaying_cosine():
    exact = np.outer(np.exp(-(np.pi**2) * np.array([0.1, 0.05])), np.cos(np.pi * POINTS[:, 0]))
    errors = []
    for steps in (4, 8):
        space = fespde.FieldSpace(square(4 * steps).mesh, 2)
        model = heat(space, steps)
        model.predict(space.interpolate(0.0))
        found = model.predict(np.cos(np.pi * space.points[:, 0])).values
        errors.append(np.abs(found - exact.ravel()).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_constant_operator_is_factorised_once():
    space = square()
    model = heat(space)
    assert factorisations(lambda: check_derivatives(model, wavy(space))) == [1, 1]


def test_replay_equals_the_loop_and_the_tape_does_not_grow():
    space = square()
    model, probe = reaction(space), fespde.Probe(space.function_space, POINTS)
    first = model.predict(0.5 * wavy(space))
    gradient, blocks = first.adjoint(np.ones((25, 1))), len(model._tape.get_blocks())
    check_derivatives(model, wavy(space))
    u = dict(reaction_loop(space.function(-wavy(space))))["u3"]
    found = model.predict(-wavy(space)).values[15:20]
    np.testing.assert_allclose(found, probe.evaluate(u.dat.data_ro), rtol=1e-8)
    np.testing.assert_allclose(first.adjoint(np.ones((25, 1))), gradient, atol=1e-9)
    assert len(model._tape.get_blocks()) == blocks > 0
    with pytest.raises(fespde.SolveError):
        model.predict(space.interpolate(800.0))
    np.testing.assert_allclose(model.predict(-wavy(space)).values[15:20], found)


def test_what_only_pyadjoint_can_differentiate():
    space = square(4)
    V = space.function_space

    def simulate(field):
        u, v = Function(V), TestFunction(V)
        solve(inner(grad(u), grad(v)) * dx + u * v * dx == 0, u, DirichletBC(V, field, 1))
        energy = Function(FunctionSpace(space.mesh.domain, "R", 0)).assign(assemble(u * u * dx))
        yield "scaled", Function(V).interpolate(energy * u)

    observations = [sensors("scaled")]
    check_derivatives(fespde.Transient(space, observations, simulate), 1 + wavy(space))


@pytest.mark.parametrize("annotating", [False, True])
def test_annotation_does_not_leak(annotating):
    space = square()
    field = wavy(space)
    with pyadjoint.set_working_tape() as tape, pyadjoint.stop_annotating():
        if annotating:
            pyadjoint.continue_annotation()
        at = heat(space).predict(field)
        at.adjoint(at.tangent(field[:, None]))
        assert pyadjoint.annotate_tape() == annotating
        assert pyadjoint.get_working_tape() is tape
        assert not len(tape.get_blocks())


def test_bad_loops_are_named():
    space = square()

    def run(simulate, **keys):
        model = fespde.Transient(space, [sensors("u")], simulate, **keys)
        for scale in (1, 2):
            model.predict(scale * wavy(space))

    def behind_the_tape(field):
        yield "u", space.function(field.dat.data_ro)

    with pytest.raises(fespde.InputError, match=r"not through \.dat"):
        run(behind_the_tape)
    with pytest.raises(fespde.InputError, match="drop linear=True"):
        run(lambda field: [("u", field**2)], linear=True)
    with pytest.raises(fespde.InputError, match="Choose from: field, v"):
        run(lambda field: [("v", field)])
    with pytest.raises(fespde.InputError, match="twice"):
        run(lambda field: [("u", field), ("u", field)])
    with pytest.raises(fespde.InputError, match="yield pairs"):
        run(lambda field: field)
