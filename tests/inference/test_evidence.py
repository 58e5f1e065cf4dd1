"""The gradient of the marginal likelihood, against differences of the dense one."""

import numpy as np
import pytest
from mpi4py import MPI
from priors.test_priors import assert_close, cube, dense
from problems import unit_space
from scipy.stats import multivariate_normal

from fespde import Matern, Observations, Regional
from fespde.inference.core.evaluator import Evaluator
from fespde.inference.core.run import Costs
from fespde.inference.core.target import Target
from fespde.inference.gaussian.covariance import Covariance, invert
from fespde.inference.gaussian.traces import PrecisionDerivative
from fespde.inference.learning.evidence import evidence
from fespde.inference.learning.hyperprior import Hyperprior
from fespde.models.likelihood import Likelihood
from fespde.solvers import Direct

# At isotropy Q has zeros where its derivatives in the stretches have none.
CASES = {
    "anisotropic": lambda: Matern(unit_space(6), anisotropic=True),
    "regional": lambda: Regional(unit_space(6), {"a": {"where": "x < 0.45"}, "rest": {}}),
    "3D": lambda: Matern(cube(3), anisotropic=True).updated({"stretch_xz": 1.4}),
    "singular Q": lambda: Matern(unit_space(400, 1), kappa2=1e-2, mean=0.0),
    "low rank": lambda: Matern(unit_space(6), smoothness="learn").updated({"smoothness": 0.7}),
}


def target_of(prior):
    rng, d = np.random.default_rng(0), prior.space.mesh.dimension
    sets = [
        Observations(rng.random((12, d)), rng.normal(size=12), noise=noise)
        for noise in (None, 0.3, None)
    ]
    model = Direct(prior.space, sets)
    return Target(prior, Likelihood.of(sets), Evaluator(model, Costs(), MPI.COMM_SELF))


def score(target):
    """Without the hyperprior's part."""
    rng = np.random.default_rng(0)
    point, hyperprior = target.at(target.prior.mean), Hyperprior.about(target, rng)
    found = evidence(point, invert(point.linearised(), rng), hyperprior, rng)
    units = [hyperprior.spreads.get(name, 1.0) for name in target.learned]
    return (found.score + hyperprior.terms(found.coordinates)[1]) / units


def dense_score(target, h=1e-4):
    def log_evidence(name, step):
        value = target.learned[name]
        moved = target.updated({name: value + step if "mean" in name else value * np.exp(step)})
        point, noise = moved.at(moved.prior.mean), moved.likelihood.noise
        JCJ = point.tangent(moved.prior.covariance(point.adjoint(np.eye(len(noise)))))
        C = JCJ + np.eye(len(noise))
        return multivariate_normal.logpdf(point.residual, cov=C) - np.log(noise).sum()

    return [(log_evidence(k, h) - log_evidence(k, -h)) / (2 * h) for k in target.learned]


def scores(names):
    return [score(target_of(CASES[name]())) for name in names]


@pytest.mark.parametrize("name", CASES)
def test_the_score_is_exact_and_simulates_nothing(name, monkeypatch):
    monkeypatch.delattr(Covariance, "expectations")
    target = target_of(CASES[name]())
    np.testing.assert_allclose(score(target), dense_score(target), atol=1e-3)


@pytest.mark.parametrize("arguments", [{"smoothness": "learn"}, {"boundary": "robin"}])
def test_simulated_data_stand_in_where_no_sparse_derivative_serves(arguments, monkeypatch):
    monkeypatch.setattr("fespde.inference.gaussian.covariance.PROBES", 400)
    cells = 50 if "smoothness" in arguments else 5000  # so fine that round-off swamps Q′
    target = target_of(Matern(unit_space(cells, 1), **arguments).updated({"range": 1.0}))
    np.testing.assert_allclose(score(target), dense_score(target), atol=0.3)


def test_the_precisions_derivative_in_the_range_is_the_formulas():
    space, kappa2 = unit_space(6), 8 / 0.5**2
    prior = Matern(space, std=1.0, boundary="neumann").updated({"range": 0.5})
    A = dense(space.laplacian) + kappa2 * np.diag(space.lumped_mass)
    Q = A / space.lumped_mass @ A / (4 * np.pi * kappa2)
    derivative = PrecisionDerivative(prior, "range")
    assert_close(derivative.rows().toarray(), 2 * Q - A / np.pi, 1e-5)
    assert_close(derivative(np.eye(len(Q))), 2 * Q - A / np.pi, 1e-5)
