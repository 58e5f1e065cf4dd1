"""Derivatives, iteration counts and parallel runs of the Darcy model."""

import numpy as np
import pytest
from mpi4py import MPI

import fespde
from fespde.solvers import Darcy

GAMG = {"solver_options": {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 50}}
OPEN = {"source": 1.0, "pressure": {"west": 1.0, "east": 0.0}, "flux": {"north": 0.3}}
CLOSED = {"source": 1.0, "flux": {"north": 1.0}}
CASES = [
    ("triangle", 1, OPEN),
    ("triangle", 2, CLOSED | GAMG),
    ("triangle", 1, CLOSED | {"lumped": False}),
    ("quadrilateral", 1, CLOSED),
    ("quadrilateral", 2, OPEN | GAMG),
    ("quadrilateral", 2, OPEN | {"lumped": False}),
]


def waves(points):
    return np.sin(5 * points.sum(axis=1))


def build(cell, degree, options, n=12, quantities=("velocity", "field", "pressure", "velocity")):
    space = fespde.FieldSpace(fespde.rectangle([[0, 1]] * 2, [n, n], cell), degree)
    rng = np.random.default_rng(1)
    sets = [
        fespde.Observations(rng.random((4, 2)), np.zeros((4, 2) if q == "velocity" else 4), q)
        for q in quantities
    ]
    return Darcy(space, sets, **options), space.interpolate(waves)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_are_of_second_order(case):
    assert fespde.taylor_test(*build(*case)) > 1.95


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("quantities", [("pressure",), ("velocity", "field")])
def test_batched_adjoint_is_the_transpose_even_after_other_fields(case, quantities):
    model, field = build(*case, quantities=quantities)
    rng = np.random.default_rng(0)
    prediction = model.predict(field)
    directions = model.space.white_noise(rng, 37 if model.lumped else 2)
    directions[:, 1] = 0.0
    weights = rng.standard_normal((len(prediction.values), 5 if model.lumped else 2))
    changes = prediction.tangent(directions)
    model.predict(3 - 2 * field)
    gradients = prediction.adjoint(weights)
    assert gradients.T @ directions == pytest.approx(weights.T @ changes, abs=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("options", [GAMG, {"lumped": False}])
def test_iteration_counts_stay_flat(cell, options):
    # A pressure drop would have multigrid built at set-up, for another field than this one.
    options, counts = OPEN | options | {"pressure": {"west": 0.0}}, []
    for n in (24, 72):
        model, field = build(cell, 1, options, n, quantities=())
        model.predict(field, 1e-8)
        counts.append(model.iterations)
    assert counts[1] <= 1.4 * counts[0]  # without multigrid they would treble


def test_a_tolerance_bounds_the_error_and_stale_multigrid_is_renewed():
    (model, field), (direct, _) = (build("triangle", 1, OPEN | o, 48) for o in (GAMG, {}))
    model.predict(field, 1e-6)
    fresh = model.iterations
    noise = model.space.white_noise(np.random.default_rng(0), 12)
    for sample in (-5 * field[:, None] + 0.2 * noise).T:
        exact = direct.predict(sample).values
        error = model.predict(sample, 1e-6).values - exact
        assert np.linalg.norm(error) < 1e-5 * np.linalg.norm(exact)
    assert model.iterations <= 1.5 * fresh


def results():
    """Predictions, fluxes and gradients of every case, and whether all ranks saw a failure."""
    found = []
    for case in CASES:
        model, field = build(*case, n=8)
        prediction = model.predict(field, 1e-11)
        gradients = prediction.adjoint(np.eye(len(prediction.values), 1 + model.lumped) + 1)
        probes = model.space.white_noise(np.random.default_rng(0), 5)
        found += [prediction.values, model.space.layout.gram(probes, gradients).ravel()]
        found += [
            prediction.tangent(probes if model.lumped else probes[:, :1]).ravel(),
            [model.flux(field, "east")],
        ]
        field[:1] = np.nan if MPI.COMM_WORLD.rank == 0 else 0.0
        with pytest.raises(fespde.SolveError):
            model.predict(field)
    return np.concatenate(found)


def test_three_ranks_agree_with_one(on_ranks):
    serial = results()
    assert on_ranks(3, results) == pytest.approx(serial, abs=1e-8)
