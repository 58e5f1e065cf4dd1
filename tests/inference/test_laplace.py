import sys

import numpy as np
import pytest
from conftest import TESTS, launch
from problems import dense_posterior, flow, measured, rms, unit_space
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import fespde
from fespde.inference.gaussian import covariance
from fespde.linalg.low_rank import BLOCK, NEGLIGIBLE


@pytest.fixture(scope="module")
def space():
    return unit_space(14)


@pytest.fixture(scope="module")
def prior(space):
    return fespde.Matern(space, 0.4, 1.0, mean=0.3)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_the_default_for_a_linear_model_is_the_exact_posterior(space, mass):
    prior = fespde.Matern(space, 0.4, 1.0, mean=0.3, mass=mass)
    model, _ = measured(prior, 90, 0.05)
    posterior = fespde.infer(prior, model)
    mean, exact = dense_posterior(prior, model, prior.mean, 0.05)
    std = np.sqrt(np.diag(exact))
    assert posterior.summary.converged and posterior.summary.std_error == 0
    assert rms((posterior.mean - mean) / std) < 1e-2
    np.testing.assert_allclose(posterior.std, std, rtol=1e-3)
    whitened = np.linalg.solve(np.linalg.cholesky(exact), posterior.samples - mean[:, None])
    assert rms(whitened) == pytest.approx(1, abs=0.02)


def test_predict_knows_the_std_between_nodes(prior):
    model, _ = measured(prior, 20, 0.01)
    points = model.observations[0].points
    _, exact = dense_posterior(prior, model, prior.mean, 0.01)
    P = fespde.Probe(prior.space.function_space, points).matrix
    _, std = fespde.infer(prior, model).predict(points)
    np.testing.assert_allclose(std, np.sqrt(np.diag(P @ exact @ P.T)), rtol=0.25)


def test_laplace_is_the_dense_gaussian_at_the_mode_and_its_rank_follows_the_spectrum(prior):
    model, _ = measured(prior, 300, 0.1, "pressure")
    posterior = fespde.infer(prior, model, fespde.Laplace(tolerance=1e-5))
    mean, exact = dense_posterior(prior, model, posterior.mean, 0.1)
    assert abs(posterior.mean - mean).max() < 1e-3
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(exact)), rtol=5e-3)
    J = model.predict(posterior.mean).adjoint(np.eye(300)) / 0.1
    informed = np.sum(np.linalg.eigvalsh(J.T @ prior.covariance(J)) > NEGLIGIBLE)
    # Lanczos resolves about half as many eigenvalues as it has vectors.
    assert informed <= int(posterior.summary.error_bars.split()[-1]) <= 2 * (informed + BLOCK) < 300


@pytest.mark.parametrize("direct", [True, False])
def test_many_informed_directions_are_sampled(prior, monkeypatch, direct):
    model, _ = measured(prior, 600, 0.03, "velocity")
    monkeypatch.setattr(covariance, "LOW_RANK_BYTES", 0)
    monkeypatch.setattr(fespde.FieldSpace, "suits_direct_solver", direct)
    posterior = fespde.infer(prior, model, fespde.Laplace(samples=400))
    _, exact = dense_posterior(prior, model, posterior.mean, 0.03)
    ratio = posterior.std / np.sqrt(np.diag(exact))
    assert "perturbed solves" in posterior.summary.error_bars
    assert rms(ratio - 1) < 2 * posterior.summary.std_error


def test_learned_values_maximise_the_dense_marginal_likelihood(space, prior):
    model, _ = measured(prior, 400, 0.2, tell_noise=False)
    learned = fespde.infer(fespde.Matern(space), model).summary.learned
    J, data = (
        model.predict(prior.mean).tangent(np.eye(space.unknowns)),
        model.observations[0].values,
    )

    def cost(theta):
        range_, std, noise = np.exp(theta[:3])
        C = J @ fespde.Matern(space, range_, std).covariance(J.T) + noise**2 * np.eye(len(data))
        return -multivariate_normal.logpdf(data - theta[3], cov=C)

    found = [*np.log([learned[k].value for k in ("range", "std", "noise")]), learned["mean"].value]
    best = minimize(cost, found, method="L-BFGS-B", options={"eps": 1e-5, "ftol": 1e-6})
    # The weak hyperpriors may move the optimum, but by less than one standard deviation.
    assert cost(found) - best.fun < 0.5
    low, high = learned["noise"].interval
    assert low < 0.2 < high < 1.25 * low


def test_a_mean_far_from_zero_is_found(space):
    prior = fespde.Matern(space, 0.4, 0.5, mean=np.log(1e-14))
    model, truth = measured(prior, 30, 1e-15, "velocity")
    posterior = fespde.infer(fespde.Matern(space, 0.4, 0.5), model, fespde.Laplace())
    assert posterior.summary.converged
    assert rms((posterior.mean - truth) / posterior.std) < 2


def test_map_has_no_error_bars_and_says_when_it_stops_early(prior):
    model, _ = measured(prior, 50, 0.01, "pressure")
    posterior = fespde.infer(prior, model, fespde.MAP(max_iterations=1))
    assert np.isnan(posterior.std).all()
    assert not posterior.summary.converged
    assert any("max_iterations" in warning for warning in posterior.summary.warnings)


def test_intervals_hold_truths_drawn_from_the_prior(prior):
    held = []
    for seed in range(30):
        model, truth = measured(prior, 40, 0.01, "pressure", seed)
        posterior = fespde.infer(prior, model, fespde.Laplace(samples=8))
        held.append(np.mean(abs(posterior.mean - truth) < 1.96 * posterior.std))
    assert 0.92 < np.mean(held) < 0.98


def test_a_model_without_observations_is_refused(space, prior):
    with pytest.raises(fespde.InputError, match="no observations"):
        fespde.infer(prior, flow(space, []))


def test_the_hippylib_case(shared_data, tmp_path):
    demo, out = TESTS.parent / "demos" / "hippylib_subsurface.py", tmp_path / "posterior.csv"
    observations = shared_data / "hippylib_observations.csv"
    done = launch(sys.executable, demo, "--cells", 64, "--observations", observations, "--out", out)
    assert done.returncode == 0, done.stderr
    word, cost = done.stdout.splitlines()[-1].split()
    assert (word, float(cost)) == ("cost", pytest.approx(18.618841, rel=1e-4))
    ours, theirs = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (out, shared_data / "hippylib_posterior.csv")
    )
    assert rms(ours[:, 2] - theirs[:, 2]) < 1e-3 * rms(theirs[:, 2])
    np.testing.assert_allclose(ours[:, 3:], theirs[:, 3:], rtol=0.02)
