from dataclasses import dataclass, replace

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from problems import dense_posterior, flow, measured, rms, unit_space, whole

import fespde
from fespde.inference.gaussian.patterns import build_pattern
from fespde.inference.svi.families import CovarianceFactor, PrecisionFactor
from fespde.linalg.triangular.factor import TriangularFactor

RAW = fespde.SVI(calibrate=False, start="prior")


@pytest.fixture(scope="module")
def prior():
    return fespde.Matern(unit_space(14), 0.4, 1.0, mean=0.0)


def test_precise_wells_beside_a_survey_do_not_slow_the_mean():
    space = unit_space(10)
    prior = fespde.Matern(space, 0.5, 0.5, mean=0.0)
    survey, _ = measured(prior, 600, 0.5, "velocity")
    wells, _ = measured(prior, 40, 1e-3, "pressure")
    model = flow(space, [*survey.observations, *wells.observations])
    result = fespde.infer(prior, model, fespde.SVI(max_iterations=25))
    exact = fespde.infer(prior, model, fespde.Laplace(samples=8))
    assert result.summary.converged
    assert rms((result.mean - exact.mean) / exact.std) < 0.3


def test_a_full_pattern_recovers_the_exact_mean_and_covariance():
    prior = fespde.Matern(unit_space(3), 0.8, 1.0, mean=0.5)
    model, _ = measured(prior, 10, 0.1)
    method = replace(RAW, pattern="full", tolerance=1e-7, batch=16, samples=20_000)
    posterior = fespde.infer(prior, model, method)
    mean, exact = dense_posterior(prior, model, prior.mean, 0.1)
    assert posterior.summary.converged
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-5)
    np.testing.assert_allclose(posterior.std**2, np.diag(exact), rtol=1e-4)
    whitened = np.linalg.solve(np.linalg.cholesky(exact), posterior.samples)
    assert abs(np.cov(whitened) - np.eye(16)).max() < 0.04


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "adam", "tolerance": 0.003},
        {"optimizer": "adamax", "natural_gradient": "mean", "tolerance": 0.003},
        # Without the path derivative, the gradient's noise does not vanish at the optimum.
        {
            "optimizer": "adam",
            "natural_gradient": "none",
            "factor": "covariance",
            "tolerance": 0.02,
        },
    ],
)
def test_the_papers_steps_reach_the_exact_posterior_too(settings):
    prior = fespde.Matern(unit_space(2), 0.8, 1.0, mean=0.5)
    model, _ = measured(prior, 10, 0.3)
    method = replace(RAW, pattern="full", order="cuthill-mckee", learning_rate=0.01, **settings)
    posterior = fespde.infer(prior, model, replace(method, max_iterations=3000))
    mean, exact = dense_posterior(prior, model, prior.mean, 0.3)
    assert posterior.summary.converged
    assert rms((posterior.mean - mean) / posterior.std) < 0.1
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(exact)), rtol=0.1)


@pytest.mark.parametrize("family", [PrecisionFactor, CovarianceFactor])
def test_the_gradient_of_the_factor_passes_a_taylor_test(family):
    space, rng = unit_space(4), np.random.default_rng(0)
    pattern = build_pattern(space, "mesh", "cuthill-mckee", 1)
    present = pattern.places >= 0
    values, direction = 0.2 * rng.normal(size=(2, *present.shape)) * present
    values[:, 0] += 2
    r, q = rng.normal(size=(space.unknowns, 3)), family(TriangularFactor(pattern, values))
    precision = np.linalg.inv(q.covariance(np.eye(space.unknowns)))

    def elbo(entries):
        z = family(TriangularFactor(pattern, entries)).draw(r)
        if family is CovarianceFactor:
            return np.log(entries[:, 0]).sum() - np.cosh(z).sum() / 3
        # log q is frozen, which is what makes it the path derivative.
        return np.sum(z * (precision @ z) / 2 - np.cosh(z)) / 3

    z = q.draw(r)
    slope = np.sum(q.gradient(r, z, q.pull(r) - np.sinh(z)) * direction)
    remainders = [
        abs(elbo(values + h * direction) - elbo(values) - h * slope) for h in (1e-2, 1e-3)
    ]
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)


def test_the_papers_pattern_has_its_count_of_entries():
    space = fespde.FieldSpace(fespde.shell(2), degree=2)
    assert np.sum(build_pattern(space, "mesh", "cuthill-mckee", 1).counts - 1) == 199_320


def test_maximin_order_has_truer_error_bars_than_the_papers_pattern(prior):
    model, _ = measured(prior, 20, 0.1)
    exact = np.sqrt(np.diag(dense_posterior(prior, model, prior.mean, 0.1)[1]))
    method = replace(RAW, neighbours=30, tolerance=0.01, batch=32)
    maximin = fespde.infer(prior, model, method)
    papers = fespde.infer(prior, model, replace(method, pattern="mesh", order="cuthill-mckee"))
    assert rms(maximin.std / exact - 1) < 0.05 < rms(papers.std / exact - 1)
    assert any("too small" in warning for warning in maximin.summary.warnings)


@pytest.mark.parametrize(("cells", "dimension"), [(10, 2), (20, 2), (4, 3), (8, 3)])
def test_calibrated_svi_on_a_linear_problem(cells, dimension):
    prior = fespde.Matern(unit_space(cells, dimension), 0.5, 1.0, mean=0.0)
    model, _ = measured(prior, 30, 0.05)
    posterior = fespde.infer(prior, model, fespde.SVI(start="prior"))
    mean, exact = dense_posterior(prior, model, prior.mean, 0.05)
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(exact)), rtol=0.01)
    assert rms((posterior.mean - mean) / posterior.std) < 0.01


def test_the_default_on_darcy_flow_agrees_with_a_chain():
    prior = fespde.Matern(unit_space(8), 0.5, 1.0, mean=0.0)
    model, _ = measured(prior, 30, 0.01, "pressure")
    posterior, chain = fespde.infer(prior, model), fespde.infer(prior, model, fespde.MCMC())
    assert posterior.summary.method == "svi"
    assert posterior.summary.converged and chain.summary.converged
    assert np.mean(abs(posterior.std / chain.std - 1) < 0.15) > 0.9
    assert rms((posterior.mean - chain.mean) / chain.std) < 0.2


@pytest.mark.parametrize("optimizer", ["natural", "adam"])
def test_vb_em_recovers_the_noise(prior, optimizer):
    model, _ = measured(prior, 700, 0.05, "velocity", tell_noise=False)
    method = fespde.SVI(optimizer=optimizer, learning_rate=0.02, calibrate=False, batch=4)
    learned = fespde.infer(fespde.Matern(prior.space, 0.4, mean=0.0), model, method).summary.learned
    assert learned["noise"].value == pytest.approx(0.05, rel=0.15)
    assert learned["std"].value == pytest.approx(1.0, rel=0.3)


def test_a_free_constant_that_the_data_cannot_see_is_held(prior):
    model, truth = measured(prior, 60, 0.01, "pressure")
    posterior = fespde.infer(fespde.Matern(prior.space, kappa2=1e-4, mean=0.1), model)
    assert posterior.summary.converged
    np.testing.assert_allclose(prior.space.average(posterior.samples), 0.1, atol=1e-3)
    assert rms((posterior.mean - 0.1 - truth + prior.space.average(truth)) / posterior.std) < 1.5
    assert any("held" in check.message for check in posterior.summary.checks)


def test_the_result_does_not_depend_on_units(prior):
    model, _ = measured(prior, 1200, 0.1, tell_noise=False)
    (given,) = model.observations
    rescaled = type(model)(prior.space, [replace(given, values=1e7 * given.values)])
    one, other = (fespde.infer(fespde.Matern(prior.space, 0.4), m, RAW) for m in (model, rescaled))
    np.testing.assert_allclose(other.mean / 1e7, one.mean, atol=1e-4)
    np.testing.assert_allclose(other.std / 1e7, one.std, rtol=1e-4)


@dataclass
class Flaky:
    """A model of which three solves fail."""

    model: fespde.Model
    calls: int = 0

    def __getattr__(self, name):
        return getattr(self.model, name)

    def predict(self, field, tolerance=1e-10):
        self.calls += 1
        if self.calls in (10, 30, 31):
            raise fespde.SolveError("diverged")
        return self.model.predict(field, tolerance)


def test_failed_solves_are_backed_off_from_and_counted(prior):
    model, _ = measured(prior, 30, 0.02, "pressure")
    steady, flaky = (
        fespde.infer(prior, m, fespde.SVI(start="prior")) for m in (model, Flaky(model))
    )
    assert flaky.summary.converged and flaky.summary.failed_solves == 3
    assert rms((flaky.mean - steady.mean) / steady.std) < 0.2


def test_a_model_that_fails_beside_the_mean_loses_no_result(prior, monkeypatch):
    model, _ = measured(prior, 30, 0.02, "pressure")
    steady, tried = fespde.infer(prior, model, fespde.SVI()), []

    def fail(*arguments):
        tried.append(arguments)
        raise fespde.SolveError("singular")

    monkeypatch.setattr("fespde.inference.svi.centring._second_order_tilt", fail)
    rough = fespde.infer(prior, model, fespde.SVI())
    assert tried and rms((rough.mean - steady.mean) / steady.std) < 0.5


def test_it_says_when_it_has_not_converged(prior):
    model, _ = measured(prior, 30, 0.02, "pressure")
    summary = fespde.infer(prior, model, fespde.SVI(start="prior", max_iterations=2)).summary
    assert not summary.converged
    assert any("max_iterations" in warning for warning in summary.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pattern": "nerest"}, "nearest"),
        ({"batch": 1}, "batch"),
        ({"factor": "covariance"}, "adam"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(fespde.InputError, match=message):
        fespde.SVI(**settings)


def inversions(copies=1):
    ensemble = firedrake.Ensemble(MPI.COMM_WORLD, MPI.COMM_WORLD.size // copies)
    space = unit_space(10, comm=ensemble.comm)
    model, _ = measured(
        fespde.Matern(space, 0.4, 1.0, mean=0.0), 40, 0.05, "velocity", tell_noise=False
    )
    papers = replace(
        RAW, pattern="mesh", order="cuthill-mckee", optimizer="adam", max_iterations=12
    )
    prior, results = fespde.Matern(space, 0.4, mean=0.0), []
    for method in (fespde.SVI(start="prior", max_iterations=12), papers, fespde.Laplace()):
        posterior = fespde.infer(prior, model, method, ensemble=ensemble)
        results.append((whole(space, posterior.mean), whole(space, posterior.std)))
    return results


def test_the_posterior_is_the_same_on_two_copies_of_two_ranks(on_ranks):
    for (mean, std), theirs in zip(inversions(), on_ranks(4, inversions, 2), strict=True):
        assert rms((theirs[0] - mean) / std) < 0.02
        assert rms(theirs[1] / std - 1) < 0.02
