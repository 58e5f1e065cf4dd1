import itertools
import signal

import numpy as np
import pytest
from mpi4py import MPI
from problems import measured, unit_space, whole

import fespde
from fespde.inference.core.evaluator import Evaluator
from fespde.inference.core.run import Costs
from fespde.inference.core.target import Target
from fespde.inference.gaussian import covariance
from fespde.inference.layered.data import data_of
from fespde.inference.layered.samplers import SAMPLERS, Shared
from fespde.inference.learning.hyperprior import Hyperprior
from fespde.models.likelihood import Likelihood
from fespde.solvers import Direct

T = np.linspace(0.05, 0.95, 8)


def jump(space, noise, height=1.0):
    points = np.column_stack([T, T[::-1] ** 2])[:, : space.mesh.dimension]
    return Direct(space, [fespde.Observations(points, height * np.sign(T - 0.4), "field", noise)])


def given(top, model, noise):
    """The negative log marginal likelihood, and the field's mean and variance, by dense algebra."""
    J, C = model.matrix.toarray(), top.covariance(np.eye(top.space.unknowns))
    S, r = J @ C @ J.T + noise**2 * np.eye(len(J)), model.observations[0].values - J @ top.mean
    gain = np.linalg.solve(S, J @ C).T
    cost = (r @ np.linalg.solve(S, r) + np.linalg.slogdet(S)[1]) / 2
    return cost, top.mean + gain @ r, np.diag(C - gain @ J @ C)


def quadrature(prior, model, noise):
    """The means and stds of the field and the local range, by Gauss-Hermite rules."""
    costs, moments = [], []
    for rule in itertools.product(np.transpose(np.polynomial.hermite_e.hermegauss(7)), repeat=3):
        hidden, weights = np.transpose(rule)
        cost, mean, variance = given(top := prior.given(hidden), model, noise)
        costs.append(cost - np.log(weights).sum())
        moments.append([[mean, r := top.fields["range"]], [mean**2 + variance, r**2]])
    means, squares = np.average(moments, axis=0, weights=np.exp(np.min(costs) - costs))
    return means, np.sqrt(squares - means**2)


@pytest.mark.parametrize(
    ("sampler", "noise"), [*((name, 0.7) for name in SAMPLERS), ("determinant-free", 1e6)]
)
def test_each_sampler_agrees_with_quadrature(sampler, noise):
    """With the huge noise, that is the prior."""
    space = unit_space(8, 1)
    values = {"range": 2.0, "std": 0.5, "mean": 0.0, "hidden_range": 0.7, "hidden_std": 0.6}
    prior, model = fespde.FourierLayers(space, modes=1, **values), jump(space, noise, 2.0)
    method = fespde.LayerMCMC(sampler=sampler, warmup=1, max_iterations=12, ess=1e9)
    result, (means, stds) = fespde.infer(prior, model, method), quadrature(prior, model, noise)
    # Four standard errors of the 240 draws, were they worth 150.
    assert np.abs(([result.mean, result.fields["range"]] - means) / stds).max() < 4 / 150**0.5
    np.testing.assert_allclose(result.std, stds[0], rtol=4 / 300**0.5)
    if sampler == "marginal":  # and the data do move the hidden layer by more than that
        assert np.abs((quadrature(prior, model, 1e6)[0] - means) / stds)[1].max() > 1


def chain(sampler, prior, model, rng, coordinates):
    likelihood = Likelihood.of(model.observations).updated({"noise": 0.1})
    evaluator = Evaluator(model, Costs(), MPI.COMM_SELF)
    target = Target(prior.given(prior.hidden.mean), likelihood, evaluator)
    shared = Shared(
        prior, data_of(target), Hyperprior.about(target, np.random.default_rng(0)), 1e-8
    )
    coordinates = coordinates * np.ones(len(shared.values.guesses))
    made = SAMPLERS[sampler](
        shared, prior.hidden.sample(rng, 1)[:, 0], coordinates, np.zeros(1), rng
    )
    return made, shared.values.at(coordinates)


PRIORS = {
    "sparse": lambda space: fespde.Deep(space, 0.5, contrast=1.0),
    "fractional": lambda space: fespde.Deep(space, 0.5, contrast=1.0, smoothness=1.6),
    "compressed": lambda space: fespde.FourierLayers(space, modes=1, hidden_layers=2),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_the_marginal_potential_is_that_of_dense_algebra_at_any_learned_values(kind, monkeypatch):
    monkeypatch.setattr(covariance, "FACTOR_WORK", 0)  # or so few data would never be factored
    space, rng = unit_space(8, 1), np.random.default_rng(0)
    prior, model = PRIORS[kind](space), jump(space, None)
    for coordinates in (0.0, 0.4):
        sampler, values = chain("marginal", prior, model, rng, coordinates)
        cost, mean, _ = given(sampler.here.top, model, values["noise"])
        found = sampler.potential(sampler.here) + sampler.here.setting.cost
        assert found + len(T) * np.log(0.1) == pytest.approx(cost)
        np.testing.assert_allclose(sampler.draw()[0], mean, atol=1e-7)


@pytest.mark.parametrize("kind", PRIORS)
def test_the_auxiliary_variable_stands_in_for_the_determinant(kind):
    """Over z, the mean of exp(Φ − Φ′) is the ratio of the marginal likelihoods."""
    space, rng = unit_space(8, 1), np.random.default_rng(0)
    prior, model = PRIORS[kind](space), jump(space, None, 0.2)
    (sampler, values), ratios = chain("determinant-free", prior, model, rng, 0.0), []
    here = sampler.here
    there = sampler._position(0.95 * here.hidden, here.coordinates + 0.1)
    for _ in range(150):
        sampler.draw()
        before, after = (sampler.potential(at) + at.setting.cost for at in (here, there))
        ratios.append(np.exp(before - after))
    noises = values["noise"] * np.exp([0, 0.1])
    exact = np.exp(given(here.top, model, noises[0])[0] - given(there.top, model, noises[1])[0])
    assert abs(np.mean(ratios) - exact) < 4 * np.std(ratios) / 150**0.5 < 0.3 * exact


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse relative", "low rank"])
def test_the_preconditioners_for_many_data_lead_to_the_same_mean(monkeypatch, sparse):
    monkeypatch.setattr(covariance, "MOST_ROWS", 0)
    monkeypatch.setattr(covariance.low_rank, "__defaults__", (4, 1))
    prior, model = PRIORS["fractional"](space := unit_space(8)), jump(space, 0.05)
    sampler, _ = chain("gibbs", prior, model, np.random.default_rng(0), 0.0)
    if not sparse:
        sampler.shared.data.jacobian = None
    np.testing.assert_allclose(
        sampler.draw()[0], given(sampler.here.top, model, 0.05)[1], atol=1e-7
    )


def test_the_noise_is_learned():
    space = unit_space(8, 1)
    prior = fespde.FourierLayers(space, 1.0, 1.0, hidden_range=0.5, hidden_std=0.3, modes=2)
    model, truth = measured(prior, 400, 0.05, tell_noise=False)
    result = fespde.infer(prior, model, fespde.LayerMCMC(warmup=3, max_iterations=3))
    actual = np.std(model.observations[0].values - model.predict(truth).values)
    low, high = result.summary.learned["noise"].interval
    assert 0.85 * actual < low < actual < high < 1.15 * actual


def run(kind, path=None, stop=False):
    """The mean, std and local range; or None, after SIGTERM in the first iteration that counts."""
    space = unit_space(8, 1)

    def progress(stage, record):
        if stop and stage == "sampling":
            signal.raise_signal(signal.SIGTERM)

    sampler = "determinant-free" if kind == "sparse" else "marginal"
    method = fespde.LayerMCMC(sampler=sampler, warmup=1, max_iterations=2)
    try:
        result = fespde.infer(
            PRIORS[kind](space), jump(space, 0.3), method, progress=progress, checkpoint=path
        )
    except KeyboardInterrupt:
        return None
    return whole(space, np.column_stack([result.mean, result.std, result.fields["range"]]))


def run_all(folder):
    return [run(kind, folder / kind, stop=True) for kind in ("sparse", "compressed")]


def test_chains_that_stop_on_two_ranks_go_on_on_one_as_if_they_had_not(tmp_path, on_ranks):
    assert on_ranks(2, run_all, tmp_path) == [None, None]
    for kind in ("sparse", "compressed"):
        np.testing.assert_allclose(run(kind, tmp_path / kind), run(kind), atol=1e-6)


def test_what_cannot_be_sampled_is_refused_with_the_mend(monkeypatch):
    model = jump(space := unit_space(8, 1), 0.1)
    monkeypatch.setattr(covariance, "MOST_ROWS", 4)
    with pytest.raises(fespde.InputError, match='Choose "determinant-free"'):
        fespde.infer(PRIORS["fractional"](space), model, fespde.LayerMCMC(sampler="marginal"))
    model.linear = False
    with pytest.raises(fespde.InputError, match=r'only a linear model.*Choose "mcmc"'):
        fespde.infer(PRIORS["sparse"](space), model, fespde.LayerMCMC())
    with pytest.raises(fespde.InputError, match="Did you mean 'gibbs'"):
        fespde.LayerMCMC(sampler="gibs")
