"""Level sets, and through them what serves every prior that is not Gaussian."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import firedrake
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from problems import dense_posterior, measured, rms, unit_space, whole
from scipy import optimize, special, stats

import fespde
from fespde.cli.main import main
from fespde.inference.core.pushforward import Composed
from fespde.solvers import Direct

SENSORS, VALUES, NOISE = np.array([0.1, 0.3, 0.6, 0.9]), np.array([0.2, 1.6, 2.1, 0.7]), 0.6
SECOND = "probability of phase 2"


def problem(comm=MPI.COMM_WORLD, noise=NOISE):
    space = unit_space(12, 1, comm)
    prior = fespde.LevelSet(fespde.Matern(space, 0.5), [0, 2], sharpness=4)
    return prior, Direct(space, [fespde.Observations(SENSORS, VALUES, noise=noise)])


def check(posterior, name):
    return next(each for each in posterior.summary.checks if each.name == name)


@cache
def sampled():
    method = fespde.MCMC(sampler="nuts", warmup=2, chains=2, ess=250, r_hat=1.03)
    return fespde.infer(*problem(), method)


def test_two_phases_are_the_papers_sigmoid():
    prior, _ = problem()
    level = np.linspace(-2, 2, 13)
    at = fespde.LevelSet(prior.base, sharpness=7).transform(level)
    assert at.values == pytest.approx(1 / (1 + np.exp(-7 * level)))


def test_more_phases_get_equal_shares():
    base = problem()[0].base
    prior = fespde.LevelSet(base, [5, -1, "2 + x"], sharpness=1e4)
    draws = prior.sample(np.random.default_rng(0), 3000)
    for value in (5, -1, 2 + base.space.points):
        assert np.mean(np.isclose(draws, value)) == pytest.approx(1 / 3, abs=0.025)


@pytest.mark.parametrize("base", [fespde.Matern, fespde.Deep])
def test_the_composed_derivatives_are_exact(base):
    _, model = problem()
    prior = fespde.LevelSet(base(model.space, 0.5), [1, -1, 3], thresholds=[-0.3, 0.5], sharpness=3)
    w, d = prior.latent.sample(np.random.default_rng(0), 2).T.copy()
    F = Composed(prior, model).predict
    tangent = F(w).tangent(d[:, None])[:, 0]
    assert tangent == pytest.approx((F(w + 1e-6 * d).values - F(w - 1e-6 * d).values) / 2e-6, 1e-5)
    assert F(w).adjoint(VALUES[:, None])[:, 0] @ d == pytest.approx(tangent @ VALUES)


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss-newton"])
def test_the_mode_is_scipys(optimizer):
    prior, model = problem()
    Q, P = prior.base.precision(np.eye(13)), model.predict(np.zeros(13)).tangent(np.eye(13))

    def cost(w):
        return w @ Q @ w + np.sum((P @ (2 * special.expit(4 * w)) - VALUES) ** 2) / NOISE**2

    best = optimize.minimize(cost, np.zeros(13)).x
    posterior = fespde.infer(prior, model, fespde.MAP(optimizer=optimizer, tolerance=1e-5))
    assert posterior.summary.converged
    assert posterior.fields["level-set function"] == pytest.approx(best, abs=1e-4)
    assert posterior.mean == pytest.approx(2 * special.expit(4 * best), abs=1e-3)
    assert posterior.fields[SECOND] == pytest.approx(1.0 * (best > 0))


def test_lbfgs_learns_what_gauss_newton_does():
    space = unit_space(40, 1)
    model, _ = measured(fespde.Matern(space, 0.3, 2.0, mean=1.0), 30, 0.2, tell_noise=False)
    newton, lbfgs = (
        fespde.infer(fespde.Matern(space), model, fespde.MAP(optimizer=each))
        for each in ("gauss-newton", "lbfgs")
    )
    assert lbfgs.summary.converged
    assert rms(lbfgs.mean - newton.mean) < 0.01
    for name, estimate in newton.summary.learned.items():
        assert lbfgs.summary.learned[name].value == pytest.approx(estimate.value, rel=0.03)


def test_lbfgs_does_not_converge_on_a_wrong_gradient(monkeypatch):
    monkeypatch.setattr("fespde.inference.infer.require_right_jacobian", lambda *_: None)
    space, observations = unit_space(12, 1), [fespde.Observations([0.5], [3.0], noise=0.1)]
    model = fespde.NumPyModel(space, observations, lambda x: x[:1], lambda x, w: -w * np.eye(13)[0])
    prior = fespde.Matern(space, 0.5, 1.0, mean=0.0)
    assert not fespde.infer(prior, model, fespde.MAP(optimizer="lbfgs")).summary.converged


def test_nuts_matches_importance_sampling():
    prior, model = problem()
    levels = prior.base.sample(np.random.default_rng(1), 100_000)
    fields = 2 * special.expit(4 * levels)
    residuals = (model.predict(fields[:, 0].copy()).tangent(fields).T - VALUES) / NOISE
    weights = special.softmax(-np.sum(residuals**2, axis=1) / 2)
    mean = fields @ weights
    std = np.sqrt(fields**2 @ weights - mean**2)

    posterior = sampled()
    assert posterior.summary.converged
    error = 4 / np.sqrt(check(posterior, "ess").value)
    assert np.abs((posterior.mean - mean) / std).max() < error
    assert np.abs(posterior.std / std - 1).max() < error
    assert posterior.fields[SECOND] == pytest.approx((levels > 0) @ weights, abs=error / 2)
    assert posterior.prior_std == pytest.approx(fields.std(axis=1), rel=0.1)
    # A Gaussian of this mean and std would pass the second phase's value.
    assert not posterior.exceedance(2.0).any()
    assert posterior.hpd()[1].max() < 2


def test_laplace_cuts_the_latent_gaussian():
    prior, model = problem()
    posterior = fespde.infer(prior, model, fespde.Laplace(samples=4000, tolerance=1e-5))
    mode = posterior.fields["level-set function"]
    base = fespde.Matern(model.space, 0.5, 1.0, mean=0.0)
    mean, covariance = dense_posterior(base, Composed(prior, model), mode, NOISE)
    assert mode == pytest.approx(mean, abs=1e-3)
    exact = stats.norm.sf(0, mean, np.sqrt(np.diag(covariance)))
    assert posterior.fields[SECOND] == pytest.approx(exact, abs=0.02)


def test_laplace_warns_where_its_samples_miss_the_data():
    prior, model = problem()
    step = fespde.Observations(model.space.points, 2.0 * (model.space.points[:, 0] > 0.5))
    sharp = fespde.LevelSet(prior.base, [0, 2], sharpness=50)
    posterior = fespde.infer(
        sharp, Direct(model.space, [replace(step, noise=0.05)]), fespde.Laplace()
    )
    assert not check(posterior, "Gaussian shape").passed
    assert check(fespde.infer(prior, model, fespde.Laplace()), "Gaussian shape").passed


def test_values_that_are_left_out_are_learned():
    space = unit_space(40, 1)
    model, _ = measured(fespde.Matern(space, 0.4, 30.0, mean=500.0), 150, 3.0, tell_noise=False)
    deep, data = fespde.Deep(space, 0.4), model.observations[0].values
    learned = fespde.infer(deep, model, fespde.MAP(tolerance=0.02)).summary.learned
    P = model.predict(np.zeros(41)).tangent(np.eye(41))
    variances, axes = np.linalg.eigh(P @ deep.given(deep.hidden.mean).covariance(P.T.copy()))

    def surprise(x):  # less the log marginal likelihood, with the hidden layer at zero
        spread = np.sqrt(x[0] ** 2 * variances + x[2] ** 2)
        return -stats.norm.logpdf((data - x[1]) @ axes, scale=spread).sum()

    best = optimize.minimize(surprise, [30, 500, 3]).x
    assert [learned[k].value for k in ("std", "mean", "noise")] == pytest.approx(best, rel=0.1)

    cut = fespde.LevelSet(fespde.Matern(space), [0, 1], sharpness=3)
    model, _ = measured(cut, 150, 0.1, tell_noise=False)
    learned = fespde.infer(cut, model, fespde.MAP(tolerance=0.02)).summary.learned
    assert set(learned) == {"range", "noise"}
    assert learned["noise"].value == pytest.approx(0.1, rel=0.2)


def test_hpd_is_the_shortest_interval():
    quantiles = (np.arange(2000) + 0.5) / 2000
    skewed = replace(sampled(), samples=np.tile(stats.gamma(3).ppf(quantiles), (13, 1)))
    low, high = skewed.hpd(0.9, points=[[0.5]])
    assert stats.gamma(3).cdf(high) - stats.gamma(3).cdf(low) == pytest.approx(0.9, abs=2e-3)
    assert stats.gamma(3).pdf(low) == pytest.approx(stats.gamma(3).pdf(high), rel=0.03)

    prior, model = problem()
    gaussian = fespde.infer(fespde.Matern(model.space, 0.5, 1.0, mean=0.0), model)
    exact = stats.norm(gaussian.mean, gaussian.std).interval(0.999)
    assert np.array(gaussian.hpd(0.999)) == pytest.approx(np.array(exact))
    with pytest.raises(fespde.InputError, match="needs 1,999 samples"):
        sampled().hpd(0.999)
    with pytest.raises(fespde.InputError, match="no error bars"):
        fespde.infer(prior, model, fespde.MAP()).hpd()


def test_arviz_gets_the_chains_apart():
    def draws(chains):
        method = fespde.MCMC(sampler="pcn", chains=chains, warmup=1, max_iterations=1, samples=40)
        return fespde.infer(*problem(noise=0.01), method).to_arviz()["posterior"]["field"]

    field = draws(3)
    assert field.sizes == {"chain": 3, "draw": 14, "node": 13}
    assert field["x"].values == pytest.approx(np.linspace(0, 1, 13))
    # These chains barely move, so they differ far more than each one's draws do.
    assert (
        field.mean("draw").std("chain").max() > 2 * field.diff("draw").std(["chain", "draw"]).max()
    )


def brief_run(name, ranks_a_mesh=1, path=None, stop_in=None):
    """The result's fields; or None, after an interruption in the second step of a stage."""

    def progress(stage, record):
        if (stage, record["iteration"]) == (stop_in, 2):
            raise KeyboardInterrupt

    ensemble = firedrake.Ensemble(MPI.COMM_WORLD, ranks_a_mesh)
    prior, model = problem(ensemble.comm)
    prior = fespde.Deep(model.space, 0.5, contrast=0.5) if name == "deep" else prior
    method = fespde.MCMC(sampler="nuts", chains=2, warmup=1, max_iterations=2)
    options = {"progress": progress, "checkpoint": path, "ensemble": ensemble}
    try:
        result = fespde.infer(
            prior, model, method, monitor=lambda x: {"level": model.space.average(x)}, **options
        )
    except KeyboardInterrupt:
        return None
    assert result.history[-1]["level"] == pytest.approx(model.space.average(result.mean))
    columns = [result.mean, result.std, *result.fields.values(), result.samples]
    return whole(model.space, np.column_stack(columns))


alone = cache(brief_run)


def test_a_run_that_is_stopped_in_each_stage_goes_on_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr("fespde.inference.core.checkpoint.INTERVAL", 0.0)
    for stage in ("top layer", "mode", "sampling"):
        assert brief_run("deep", 1, tmp_path / "state", stage) is None
    assert brief_run("deep", 1, tmp_path / "state") == pytest.approx(alone("deep"), abs=1e-4)


def runs_on_two_ranks():
    return {"deep": brief_run("deep", 2), "cut": brief_run("cut", 2), "copies": brief_run("cut", 1)}


def test_two_ranks_give_the_same_draws(on_ranks):
    for name, result in on_ranks(2, runs_on_two_ranks).items():
        assert result == pytest.approx(alone("deep" if name == "deep" else "cut"), abs=1e-3)


PROBLEM = """
[mesh]
shape = "interval"
bounds = [0, 1]
cells = 12
[model]
type = "direct"
[prior]
type = "level-set"
values = [0, 2]
sharpness = 4
[prior.base]
range = 0.5
[[observations]]
file = "cores.csv"
noise = 0.6
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(line, old="", new="", status=0):
        Path("problem.toml").write_text(PROBLEM.replace(old, new) if old else PROBLEM + new)
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    rows = (f"{x},{value}\n" for x, value in zip(SENSORS, VALUES, strict=True))
    Path("cores.csv").write_text("x,value\n" + "".join(rows))
    return run


def test_the_command_line_keeps_and_uses_the_phases(command):
    assert "level-set of matern; method: svi" in command("check problem.toml")
    command("simulate problem.toml -o made")
    truth = np.loadtxt("made/true_field.csv", delimiter=",", skiprows=1)[:, 1]
    assert 0 < truth.min() < truth.max() < 2
    command("run problem.toml -o out")

    stored, direct = fespde.load("out"), fespde.infer(*problem())
    assert stored.to_numpy()[SECOND] == pytest.approx(direct.to_numpy()[SECOND])
    assert stored.on(direct.space).fields[SECOND] == pytest.approx(direct.fields[SECOND])
    assert meshio.read("out/result.vtu").point_data.keys() >= direct.fields.keys()
    assert "What else the prior infers" in Path("out/report.html").read_text()
    assert not json.loads(Path("out/summary.json").read_text())["gaussian"]
    assert "0.1,0\n" in command("exceedance out --above 2 --points cores.csv").replace(".0\n", "\n")
    assert "average," in command("estimate out --average")
    assert "sample_2" in command("sample out --count 2 --points cores.csv")
    assert "a LevelSet has none" in command("suggest out", status=2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 2]", "[1]", "two phases or more"),
        ("[0, 2]", "[0, 1, 2]\nthresholds = [1, 0]", "3 phases need 2 thresholds"),
        ("sharpness = 4", "sharpness = 0", "sharpness must be a positive"),
        ("[prior.base]", "", "move 'range' below [prior.base]"),
        ("range = 0.5", "rnage = 0.5", "in [prior.base], unknown key 'rnage'"),
        ("", '[inference]\nmethod = "layer-mcmc"', "Gaussian given hidden layers"),
    ],
)
def test_bad_input_is_named(command, old, new, message):
    assert message in command("check problem.toml", old, new, status=2)


def test_a_batch_of_level_set_functions_is_cut():
    prior, _ = problem()
    levels = np.random.default_rng(0).normal(size=(prior.space.layout.size, 3))
    np.testing.assert_allclose(prior.cut(levels), 2 * special.expit(4 * levels), atol=1e-14)
