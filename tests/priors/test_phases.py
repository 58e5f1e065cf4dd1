"""Level sets whose values are learned and whose phases all may touch, and their samples."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import unit_space, whole

import fespde
from fespde.solvers import Direct

X = np.linspace(0.005, 0.995, 100)
PHASE = np.select([X < 0.2, X < 0.4, X < 0.6], [1, 2, 3], 1)  # each touches both others
VALUES = np.array([50.0, 20.0, 90.0])


@pytest.mark.parametrize("ordered", [True, False])
def test_the_derivatives_are_exact(ordered):
    values = [None, "1 + x", fespde.Scalar(3.0, 0.5, positive=True)]
    base = fespde.Matern(unit_space(12, 1), 0.5)
    prior = fespde.LevelSet(base, values, ordered=ordered, sharpness=3)
    w, d = prior.latent.sample(np.random.default_rng(0), 2).T.copy()
    T, load = prior.transform, np.cos(np.arange(13.0))
    tangent = T(w).tangent(d[:, None])[:, 0]
    slope = (T(w + 1e-6 * d).values - T(w - 1e-6 * d).values) / 2e-6
    assert tangent == pytest.approx(slope, rel=1e-5, abs=1e-7)
    assert T(w).adjoint(load[:, None])[:, 0] @ d == pytest.approx(tangent @ load)
    above, below = (T(w + h * d).impurity()[0] for h in (1e-6, -1e-6))
    assert T(w).impurity()[1] @ d == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_phases_in_no_order_get_equal_shares():
    base = fespde.Matern(unit_space(12, 1), 0.5)
    prior = fespde.LevelSet(base, [5, -1, 2], ordered=False, sharpness=1e4)
    draws = prior.sample(np.random.default_rng(0), 1500)
    for value in (5, -1, 2):
        assert np.mean(np.isclose(draws, value)) == pytest.approx(1 / 3, abs=0.035)


def three_phases(path=None, stop=None):
    def progress(stage, record):
        if record["iteration"] == stop:
            raise KeyboardInterrupt

    space = unit_space(40, 1, MPI.COMM_WORLD)
    data = np.random.default_rng(0).normal(VALUES[PHASE - 1], 3.0)
    model = Direct(space, [fespde.Observations(X, data)])
    prior = fespde.LevelSet(fespde.Matern(space), phases=3)
    assert fespde.RML.called_for(prior)
    result = fespde.infer(prior, model, fespde.RML(samples=8), progress=progress, checkpoint=path)
    values = [result.summary.learned[f"value of phase {i}"].value for i in (1, 2, 3)]
    return result.summary.converged, values, result.likeliest_phase(X), whole(space, result.mean)


def check(converged, values, phase, _):
    assert converged
    assert values == pytest.approx(VALUES, abs=5)  # soft edges widen a contrast a little
    assert np.mean(phase == PHASE) > 0.95


def test_three_unknown_phases_are_found_after_an_interruption(tmp_path, monkeypatch):
    monkeypatch.setattr("fespde.inference.core.checkpoint.INTERVAL", 0.0)
    with pytest.raises(KeyboardInterrupt):
        three_phases(tmp_path / "state", stop=2)
    check(*three_phases(tmp_path / "state"))


def test_two_ranks_find_them_too(on_ranks):
    check(*on_ranks(2, three_phases))
