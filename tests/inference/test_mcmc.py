import firedrake
import numpy as np
import pytest
from mpi4py import MPI

import fespde

SENSORS = np.array([0.1, 0.35, 0.4, 0.8])
VALUES = np.array([1.2, -0.3, 0.1, 0.9])


def linear_problem(noise=0.5, comm=MPI.COMM_WORLD):
    """Local averages of a Matérn field on 13 nodes, and the matrix that makes them."""
    space = fespde.FieldSpace(fespde.interval([0, 1], 12, comm=comm))
    G = np.exp(-(((SENSORS[:, None] - fespde.NumPyModel.points(space).T) / 0.1) ** 2)) / 2
    observations = [fespde.Observations(SENSORS, VALUES, noise=noise)]
    model = fespde.NumPyModel(space, observations, lambda x: G @ x, lambda x, w: w @ G, linear=True)
    return fespde.Matern(space, 0.5, 1.0, mean=0.3), model, G


def exact(prior, G, noise):
    G = G[:, prior.space.numbering]
    Q = prior.precision(np.eye(G.shape[1]))
    covariance = np.linalg.inv(Q + G.T @ G / noise**2)
    mean = prior.mean + covariance @ G.T @ (VALUES - G @ prior.mean) / noise**2
    return mean, np.sqrt(np.diag(covariance))


def check(posterior, name):
    return next(each for each in posterior.summary.checks if each.name == name)


def assert_matches(posterior, mean, std):
    """To four standard errors, as the run itself reports them."""
    assert posterior.summary.converged
    assert np.abs((posterior.mean - mean) / std).max() < 4 / np.sqrt(check(posterior, "ess").value)
    assert np.abs(posterior.std / std - 1).max() < 4 * posterior.summary.std_error < 0.2


@pytest.mark.parametrize(("sampler", "noise"), [("hmc", 0.01), ("nuts", 0.01), ("pcn", 0.7)])
def test_samplers_match_a_linear_posterior(sampler, noise):
    prior, model, G = linear_problem(noise)
    posterior = fespde.infer(prior, model, fespde.MCMC(sampler=sampler, warmup=2))
    mean, std = exact(prior, G, noise)
    assert_matches(posterior, mean, std)
    assert check(posterior, "r_hat").passed
    assert posterior.samples.shape == (13, 200)
    assert posterior.samples.std(axis=1) == pytest.approx(std, rel=0.25)
    if sampler == "hmc":  # its Gaussian is the posterior
        assert posterior.history[-1]["acceptance"] > 0.999


def banana(x):
    return x[1] + x[0] ** 2


def banana_problem(limit=np.inf):
    """Two parameters on a curved ridge. The model fails where the first exceeds `limit`."""

    def predict(x):
        if x[0] > limit:
            raise fespde.SolveError("out of range")
        return banana(x)

    space = fespde.FieldSpace(fespde.interval([0, 1], 1))
    observations = [fespde.Observations([0.5], [0.5], noise=0.3)]
    model = fespde.NumPyModel(space, observations, predict, lambda x, w: w * [2 * x[0], 1])
    return fespde.Independent(space, 0.7, mean=0.1), model


@pytest.mark.parametrize(("sampler", "limit"), [("hmc", np.inf), ("hmc", 0.8), ("pcn", 0.8)])
def test_a_curved_posterior_matches_quadrature(sampler, limit):
    prior, model = banana_problem(limit)
    posterior = fespde.infer(prior, model, fespde.MCMC(sampler=sampler, warmup=4))

    grid = np.reshape(np.meshgrid(*2 * [np.arange(-4, 4, 0.02) + 0.01]), (2, -1))
    cost = ((banana(grid) - 0.5) / 0.3) ** 2 + np.sum(((grid - 0.1) / 0.7) ** 2, axis=0)
    weights, grid = np.exp(-cost / 2) * (grid[0] < limit), grid[prior.space.numbering]
    mean, variance = np.average(grid, 1, weights), np.diag(np.cov(grid, aweights=weights))
    assert_matches(posterior, mean, np.sqrt(variance))
    assert (posterior.summary.failed_solves > 0) == (limit < np.inf)
    if limit < np.inf:
        assert "The model failed in" in check(posterior, "failed_solves").message
        # No step is short enough to avoid the failures, so they must not shrink it.
        assert [row["step"] for row in posterior.history if row["stage"] == "warm-up"][-1] > 0.1


def test_nuts_stops_doubling_where_the_model_fails():
    method = fespde.MCMC(sampler="nuts", warmup=2, max_iterations=2)
    posterior = fespde.infer(*banana_problem(0.3), method)
    assert 0.2 < posterior.to_numpy()["samples"][0].max() <= 0.3
    assert "The model failed in" in check(posterior, "failed_solves").message


def test_unconverged_chains_say_so():
    prior, model, _ = linear_problem(0.01)
    method = fespde.MCMC(sampler="pcn", warmup=2, max_iterations=2)
    posterior = fespde.infer(prior, model, method)
    assert not posterior.summary.converged
    warnings = " ".join(posterior.summary.warnings)
    assert "The chains disagree" in warnings
    assert "short of 400" in warnings
    assert posterior.samples.shape[1] == 160  # all that there are


def test_a_free_constant_is_held():
    space = fespde.FieldSpace(fespde.interval([0, 1], 12))
    G = np.eye(13)[[1, 4, 7, 10]] - np.eye(13)[[3, 6, 9, 12]]
    observations = [fespde.Observations(SENSORS, VALUES, noise=0.2)]
    model = fespde.NumPyModel(space, observations, lambda x: G @ x, lambda x, w: w @ G)
    prior = fespde.Matern(space, kappa2=1e-3, delta=0.01, mean=2.0)
    posterior = fespde.infer(prior, model, fespde.MCMC(warmup=2))
    assert space.average(posterior.samples) == pytest.approx(2.0)

    level = 1e4 * space.lumped_mass  # a precise measurement that the spatial mean is the prior's
    G = G[:, space.numbering] / 0.2
    covariance = np.linalg.inv(prior.precision(np.eye(13)) + G.T @ G + np.outer(level, level))
    assert_matches(posterior, 2 + covariance @ G.T @ VALUES / 0.2, np.sqrt(np.diag(covariance)))


def test_learned_values_may_be_held_at_the_mode():
    prior, model, G = linear_problem(0.1)
    posterior = fespde.infer(
        fespde.Independent(prior.space, mean=0.3), model, fespde.MCMC(warmup=1, integrate=False)
    )

    def surprise(std):
        covariance, residual = std**2 * G @ G.T + 0.01 * np.eye(4), VALUES - 0.3 * G.sum(axis=1)
        return np.linalg.slogdet(covariance)[1] + residual @ np.linalg.solve(covariance, residual)

    learned = posterior.summary.learned["std"].value
    assert learned == pytest.approx(min(np.geomspace(0.1, 10, 200), key=surprise), rel=0.1)
    assert_matches(posterior, *exact(fespde.Independent(prior.space, learned, mean=0.3), G, 0.1))


@pytest.mark.parametrize("stage", ["warm-up", "sampling"])
def test_a_resumed_run_is_the_same(tmp_path, monkeypatch, stage):
    def stop(name, record):
        if (name, record["iteration"]) == (stage, 4):
            raise KeyboardInterrupt

    monkeypatch.setattr("fespde.inference.core.checkpoint.INTERVAL", 0.0)
    arguments = (*banana_problem(), fespde.MCMC(chains=2, warmup=4, max_iterations=5, samples=20))
    with pytest.raises(KeyboardInterrupt):
        fespde.infer(*arguments, progress=stop, checkpoint=tmp_path / "state")
    seen = []
    resumed = fespde.infer(
        *arguments, progress=lambda *call: seen.append(call), checkpoint=tmp_path / "state"
    )
    whole = fespde.infer(*arguments)
    assert (seen[0][0], seen[0][1]["iteration"]) == (stage, 4)
    assert resumed.samples == pytest.approx(whole.samples)
    assert resumed.std == pytest.approx(whole.std)
    assert check(resumed, "ess").value == pytest.approx(check(whole, "ess").value)


def short_run(ranks_a_mesh):
    ensemble = firedrake.Ensemble(MPI.COMM_WORLD, ranks_a_mesh)
    prior, model, _ = linear_problem(0.05, ensemble.comm)
    method = fespde.MCMC(chains=3, warmup=1, max_iterations=1)
    posterior = fespde.infer(prior, model, method, ensemble=ensemble)
    gather = prior.space.layout.gather
    samples = gather(posterior.samples)[np.argsort(gather(prior.space.numbering))]
    return samples, check(posterior, "ess").value, posterior.summary.gradient_evaluations


def short_runs():
    return short_run(1), short_run(2)


def test_chains_or_the_mesh_spread_over_ranks(on_ranks):
    samples, ess, gradients = short_run(1)
    for run in on_ranks(2, short_runs):
        assert run[0] == pytest.approx(samples, abs=1e-6)
        assert run[1] == pytest.approx(ess, rel=1e-3)
        assert run[2] == pytest.approx(gradients, rel=0.1)


def test_the_independent_prior_gives_the_exact_posterior():
    prior, model, G = linear_problem(0.1)
    std = 1 + prior.space.points[:, 0]
    prior = fespde.Independent(prior.space, std, mean=0.3)
    assert prior.precision_matrix()[:, :] == pytest.approx(np.diag(std**-2))
    assert prior.sample(np.random.default_rng(0), 4000).std(axis=1) == pytest.approx(std, rel=0.05)
    posterior = fespde.infer(prior, model)
    assert np.array([posterior.mean, posterior.std]) == pytest.approx(
        np.array(exact(prior, G, 0.1)), abs=1e-3
    )
    with pytest.raises(fespde.InputError, match=r"std must be .*positive"):
        fespde.Independent(prior.space, std - 1)


@pytest.mark.parametrize("setting", [{"sampler": "slice"}, {"chains": 1}, {"r_hat": 0.9}])
def test_bad_settings_are_named(setting):
    with pytest.raises(fespde.InputError, match=next(iter(setting))):
        fespde.MCMC(**setting)
