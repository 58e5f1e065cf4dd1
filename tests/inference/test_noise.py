"""Each noise and the learned values, against quadrature and dense algebra that share no code."""

import numpy as np
import pytest
from problems import measured, rms, unit_space, whole
from scipy import optimize, stats
from scipy.linalg import block_diag

import fespde
from fespde import InputError, Joint, Noise, Observations, Scalar
from fespde.solvers import Direct

T = np.tile(np.geomspace(1, 100, 12), 3)
WELLS, X = np.repeat(["A", "B", "C"], 12), np.log(T) / 5
Y = 2 + np.random.default_rng(0).normal(1.5 * X, 0.3)
WILD = Y + 8 * (np.arange(36) % 12 == 5)
LIMITED, MARKS = np.maximum(Y, 2.5), np.where(Y < 2.5, "<", "")
SAME = WELLS[:, None] == WELLS
BY_TIME = 0.4**2 * SAME * np.exp(-2 * abs(np.log(T[:, None] / T)) / 3) + 0.3**2 * np.eye(36)
IN_SPACE = 0.4**2 * np.exp(-2 * abs(X[:, None] - X) / 0.5) + 0.3**2 * np.eye(36)


def censored(law):
    return lambda f: np.where(MARKS == "<", law.logcdf(2.5 - f), law.logpdf(Y - f)).sum(-1)


def normal(covariance):
    return lambda f: stats.multivariate_normal.logpdf(Y - f, cov=covariance)


# The readings, their noise, and the log likelihood of predictions f.
CASES = {
    "heavy": (WILD, Noise(0.3, tails=4), lambda f: stats.t.logpdf(WILD - f, 4, 0, 0.3).sum(-1)),
    "relative": (Y, Noise(0.1, 0.1), normal(np.diag(0.01 + 0.01 * Y**2))),
    "censored": (LIMITED, Noise(0.3), censored(stats.norm(0, 0.3))),
    "censored heavy": (LIMITED, Noise(0.3, tails=6), censored(stats.t(6, 0, 0.3))),
    "time": (
        Y,
        Noise(0.3, along="log time", within="well", correlated=0.4, range=3),
        normal(BY_TIME),
    ),
    "space": (Y, Noise(0.3, along="space", correlated=0.4, range=0.5), normal(IN_SPACE)),
    "offset": (
        Y,
        Noise(0.3, within="well", correlated=0.4),
        normal(0.16 * SAME + 0.09 * np.eye(36)),
    ),
    "log": (
        Y,
        Noise(0.1, transform="log"),
        lambda f: stats.norm.logpdf(np.log(Y / f), 0, 0.1).sum(-1),
    ),
}


def line(values, noise, marks=None):
    """a + b x, for two scalars."""
    prior = Joint(a=Scalar(2.0, 0.5), b=Scalar(1.0, 1.0))
    columns = {"time": T, "well": WELLS} | ({} if marks is None else {"bound": marks})
    sets = [Observations(X, values, "height", noise, columns=columns)]
    return prior, Line(prior.space, sets)


class Line:
    linear = True

    def __init__(self, space, observations):
        self.space, self.observations = space, observations

    def predict(self, field, tolerance=1e-10):
        x = self.observations[0].points[:, 0]
        matrix = np.column_stack([np.ones_like(x), x])[:, self.space.numbering]
        return fespde.solvers.direct.Product(matrix, self.space.comm, field)


def quadrature(log_likelihood):
    """The mode, mean and std of a and b."""

    def cost(ab):
        f = ab[..., :1] + ab[..., 1:] * X
        return np.sum(((ab - [2, 1]) / [0.5, 1]) ** 2, axis=-1) / 2 - log_likelihood(f)

    grid = np.stack(np.meshgrid(np.linspace(0.8, 3.5, 120), np.linspace(-0.5, 3.5, 120)), axis=-1)
    grid = grid.reshape(-1, 2)
    weights = np.exp(-(costs := cost(grid)) + costs.min())
    mean = np.average(grid, 0, weights)
    mode = optimize.minimize(cost, mean, method="Nelder-Mead", options={"xatol": 1e-7}).x
    return mode, mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights))


@pytest.mark.parametrize("name", CASES)
def test_each_noise_under_each_method(name):
    values, noise, log_likelihood = CASES[name]
    problem = line(values, noise, MARKS if "censored" in name else None)
    mode, mean, std = quadrature(log_likelihood)
    found = fespde.infer(*problem, fespde.MAP(tolerance=1e-6))
    assert np.abs((found.mean - mode) / std).max() < 1e-3
    exact = name in ("relative", "time", "space", "offset")
    for method in (fespde.Laplace(), fespde.SVI()):
        found = fespde.infer(*problem, method)
        assert found.summary.converged
        assert np.abs((found.mean - mean) / std).max() < (1e-2 if exact else 0.2)
        np.testing.assert_allclose(found.std, std, rtol=1e-2 if exact else 0.15)
    chains = fespde.infer(*problem, fespde.MCMC(chains=2, warmup=2, r_hat=1.05, ess=200))
    assert np.abs((chains.mean - mean) / std).max() < 4 / 200**0.5
    np.testing.assert_allclose(chains.std, std, rtol=4 / 400**0.5)


def series(groups=30, length=20):
    rng, t = np.random.default_rng(1), np.arange(length, dtype=float)
    block = 0.5**2 * np.exp(-2 * abs(t[:, None] - t) / 8) + 0.2**2 * np.eye(length)
    x = rng.random(groups * length)
    errors = rng.multivariate_normal(np.zeros(length), block, groups).ravel()
    return x, errors, {"time": np.tile(t, groups), "well": np.repeat(np.arange(groups), length)}


@pytest.mark.parametrize("sparse", [True, False])
def test_correlated_errors_are_learned_by_the_dense_marginal_likelihood(sparse):
    (x, errors, columns), space = series(), unit_space(20, 1)
    prior, noise = fespde.Matern(space, 0.5, 1.0, mean=0.0), Noise(along="time", within="well")
    model = Direct(space, [Observations(x, np.sin(5 * x) + errors, noise=noise, columns=columns)])
    J = model.matrix.toarray()
    if not sparse:
        model.predict = lambda field, *_: fespde.solvers.direct.Product(J, space.comm, field)
    learned = fespde.infer(prior, model, fespde.MAP()).summary.learned
    signal, t = J @ prior.covariance(J.T), np.arange(20)

    def cost(logs):
        own, shared, reach = np.exp(logs)
        block = shared**2 * np.exp(-2 * abs(t[:, None] - t) / reach) + own**2 * np.eye(20)
        K, y = signal + block_diag(*[block] * 30), model.observations[0].values
        return y @ np.linalg.solve(K, y) + np.linalg.slogdet(K)[1]

    found = np.log([learned[name].value for name in ("noise", "correlated noise", "noise range")])
    assert cost(found) < optimize.minimize(cost, found, tol=0.1).fun + 0.5  # the hyperprior's pull
    steps = 0.05 * np.eye(3)
    bends = [[cost(found + a + b) - cost(found + a - b) for a in steps] for b in steps]
    bends = np.add(
        bends, [[cost(found - a - b) - cost(found - a + b) for a in steps] for b in steps]
    )
    widths = [
        np.ptp(np.log(learned[k].interval)) for k in ("noise", "correlated noise", "noise range")
    ]
    np.testing.assert_allclose(
        widths, 3.92 * np.diag(np.linalg.inv(bends / 0.02)) ** 0.5, rtol=0.15
    )


@pytest.mark.parametrize("kind", ["tails", "relative", "censored"])
def test_the_other_values_are_learned_by_maximum_likelihood(kind):
    rng, prior = np.random.default_rng(0), Joint(a=Scalar(0.0, 10.0), b=Scalar(0.0, 10.0))
    x = rng.random(800)
    f, marks = 0.2 + 10 * x, np.full(800, "")
    if kind == "tails":
        y, noise = f + 0.3 * rng.standard_t(3, 800), Noise(tails="learn")
        names, law = ["noise", "tails"], lambda s, nu: stats.t.logpdf(y - f, nu, 0, s)
    elif kind == "relative":
        y, noise = rng.normal(f, np.hypot(0.05, 0.02 * f)), Noise(relative="learn")
        names = ["noise", "relative noise"]
        law = lambda s, share: stats.norm.logpdf(y, f, np.hypot(s, share * y))  # noqa: E731
    else:
        y, noise, names = np.maximum(rng.normal(f, 2.0), 4.0), Noise(), ["noise"]
        marks = np.where(y == 4, "<", "")
        law = lambda s: np.where(y == 4, stats.norm.logcdf(y, f, s), stats.norm.logpdf(y, f, s))  # noqa: E731
    model = Line(prior.space, [Observations(x, y, "height", noise, columns={"bound": marks})])
    learned = fespde.infer(prior, model).summary.learned
    found = np.log([learned[name].value for name in names])
    best = optimize.minimize(lambda logs: -law(*np.exp(logs)).sum(), found)
    assert np.all(abs(found - best.x) < 0.7 * np.sqrt(np.diag(best.hess_inv)))


def kriging_with(wild, method=None, size=5.0):
    space = unit_space(16)
    model, truth = measured(fespde.Matern(space, 0.6, 1.0, mean=0.0), 80, 0.1, tell_noise=False)
    data = model.observations[0]
    values = data.values + size * (np.arange(80) < wild) * (-1) ** np.arange(80)
    posterior = fespde.infer(
        fespde.Matern(space), Direct(space, [Observations(data.points, values)]), method
    )
    return rms(whole(space, posterior.mean - truth)), posterior.summary, data.points[0]


@pytest.mark.parametrize("size", [5.0, 1e6])
def test_the_default_finds_wild_readings_and_names_them(size):
    (clean, calm, _), (error, summary, place) = kriging_with(0), kriging_with(6, size=size)
    assert "tails" not in calm.learned
    assert summary.converged
    assert error < 1.15 * clean
    check = next(check for check in summary.checks if check.name.startswith("tails"))
    assert not check.passed
    assert f"{place[0]:.8g}" in check.message
    assert 6 <= check.value <= 8


def test_wild_readings_on_two_ranks(on_ranks):
    assert on_ranks(2, kriging_with, 6)[0] == pytest.approx(kriging_with(6)[0], rel=1e-4)


def few_values():
    """Eight values whose std, mean and noise are unknown, and a dense integration over those."""
    space, x = unit_space(12, 1), np.linspace(0.02, 0.6, 8)
    y = np.array([2.1, 3.0, 2.4, 2.9, 1.6, 1.9, 0.7, 1.3])
    prior, model = fespde.Matern(space, 0.5), Direct(space, [Observations(x, y)])
    C, J = fespde.Matern(space, 0.5, 1.0).covariance(np.eye(13)), model.matrix.toarray()
    return prior, model, C, J, y


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_the_learned_values_uncertainty_is_in_the_std(method, monkeypatch):
    from fespde.inference.learning.hyperprior import Hyperprior

    prior, model, C, J, y = few_values()
    made, about = [], Hyperprior.about
    monkeypatch.setattr(Hyperprior, "about", lambda *a: made.append(about(*a)) or made[-1])
    chains = fespde.MCMC(chains=2, warmup=2, r_hat=1.1, ess=120)
    found = fespde.infer(prior, model, chains if method == "mcmc" else None)
    guess = {name: each.value for name, each in made[0].guesses.items()}
    logs, moments = [], []
    for std in guess["std"] * np.geomspace(0.01, 20, 40):
        for noise in guess["noise"] * np.geomspace(0.003, 20, 40):
            K = std**2 * C + (10 * made[0].spreads["mean"]) ** 2
            S, ratios = (
                J @ K @ J.T + noise**2 * np.eye(8),
                [std / guess["std"], noise / guess["noise"]],
            )
            logs.append(stats.multivariate_normal.logpdf(y - guess["mean"], cov=S))
            logs[-1] += np.sum(np.log(ratios) - np.multiply([0.6, 3], ratios))
            gain = np.linalg.solve(S, J @ K).T
            mean = guess["mean"] + gain @ (y - guess["mean"])
            moments.append([mean, mean**2 + np.diag(K - gain @ J @ K)])
    mean, square = np.average(moments, 0, np.exp(logs - np.max(logs)))
    std = np.sqrt(square - mean**2)
    assert np.abs((found.mean - mean) / std).max() < 0.3
    np.testing.assert_allclose(found.std, std, rtol=0.2)
    np.testing.assert_allclose(found.samples.std(axis=1), std, rtol=0.3)
    conditional = fespde.infer(prior, model, fespde.Laplace(integrate=False))
    assert (conditional.std / std).min() < 0.8


def test_held_out_errors_are_those_of_leaving_each_reading_out():
    space = unit_space(12)
    prior = fespde.Matern(space, 0.5, 1.0, mean=0.0)
    model, _ = measured(prior, 1500, 0.3)
    fit, J = fespde.infer(prior, model).fits[0], model.matrix.toarray()
    inverse = np.linalg.inv(J @ prior.covariance(J.T) + 0.09 * np.eye(1500))
    expected = inverse @ model.observations[0].values / np.diag(inverse)
    np.testing.assert_allclose(fit.held_out, expected, atol=1e-6)
    np.testing.assert_allclose(fit.held_out_std, np.diag(inverse) ** -0.5, rtol=1e-6)


def test_a_field_measured_in_logarithms_is_the_logarithm():
    space = unit_space(12, 1)
    prior, noise = fespde.Matern(space, 0.5, 1.0, mean=0.0), Noise(0.1, transform="log")
    found = fespde.infer(prior, Direct(space, [Observations(X, Y, noise=noise)]))
    logs = fespde.infer(prior, Direct(space, [Observations(X, np.log(Y), noise=0.1)]))
    np.testing.assert_allclose(found.mean, logs.mean)
    np.testing.assert_allclose(found.fits[0].predicted, np.exp(logs.fits[0].predicted))
    np.testing.assert_allclose(found.fits[0].residuals, logs.fits[0].residuals, atol=1e-9)


def test_a_noise_that_cannot_be_is_refused():
    for make, words in [
        (lambda: Noise(tails="heavy"), 'or "normal" or "learn"'),
        (lambda: Noise(relative=5), "write 0.05"),
        (lambda: Noise(range=3.0), "along"),
        (lambda: fespde.infer(*line(Y, Noise(along="tiem"))), "Did you mean 'time'"),
        (lambda: fespde.infer(*line(Y - 3, Noise(transform="log"))), "no logarithm"),
        (lambda: fespde.infer(*line(Y, Noise(within="well"), MARKS)), "limits"),
    ]:
        with pytest.raises(InputError, match=words):
            make()
