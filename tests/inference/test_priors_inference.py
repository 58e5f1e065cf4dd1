"""The Matérn family under inference: every method on two ranks, and what is learned."""

from functools import cache

import numpy as np
import pytest
from priors.test_priors import FAMILY, SQUARE, cube, matern

import fespde
from fespde import Matern, Observations, Regional
from fespde.priors.spde.anisotropy import in_user_units
from fespde.solvers import Darcy, Direct
from inference.test_evidence import scores

NAMES = ["rough", "odd", "fields", "dirichlet", "periodic", "regional", "learned"]
METHODS = [
    fespde.Laplace(samples=8),
    fespde.SVI(max_iterations=4),
    fespde.MCMC(sampler="pcn", chains=2, warmup=1, max_iterations=1, samples=8),
]


@cache
def darcy_posteriors(name):
    """The mean and std at three cores, by each method."""
    space = fespde.FieldSpace(fespde.rectangle(SQUARE, 4))
    wells = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    heads = Observations(wells, 1 - wells[:, 0] ** 1.3, "pressure", 0.1)
    cores = Observations(wells[:3], [0.5, -0.5, 1.0], "field", 0.2)
    model = Darcy(space, [heads, cores], pressure={"west": 1.0, "east": 0.0})
    return [fespde.infer(FAMILY[name](space), model, how).predict(wells[:3]) for how in METHODS]


@pytest.mark.parametrize("name", NAMES)
def test_every_prior_works_with_darcy_and_every_method(name):
    (mode, std), svi, mcmc = darcy_posteriors(name)
    assert np.all(abs(mode - [0.5, -0.5, 1.0]) < 0.2)  # the cores' noise
    assert np.all(abs(svi[0] - mode) < 0.3 * std)
    assert np.all(abs(mcmc[0] - mode) < 1.5 * std)  # from a few dozen draws


def posteriors_and_scores():
    posteriors = [darcy_posteriors(name) for name in NAMES]
    return posteriors, np.concatenate(scores(["anisotropic", "regional"]))


def test_two_ranks_give_the_same_posteriors_and_scores(on_ranks):
    found, expected = on_ranks(2, posteriors_and_scores), posteriors_and_scores()
    np.testing.assert_allclose(found[0], expected[0], atol=0.01)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-6)


def exact_draw(rng, points, ranges, angle, nu):
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    u = points @ [[c, -s], [s, c]] / ranges
    covariance = matern(np.linalg.norm(u[:, None] - u, axis=2), nu)
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(u))) @ rng.normal(size=len(u))


def learned(prior, points, values, noise):
    model = Direct(prior.space, [Observations(points, values, noise=noise)])
    summary = fespde.infer(prior, model, fespde.MAP()).summary
    assert summary.converged
    return {name: estimate.value for name, estimate in summary.learned.items()}


def test_anisotropy_is_learned():
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(1000, 2))
    values = exact_draw(rng, points, [0.4, 0.15], -35, 1) + 0.1 * rng.normal(size=1000)
    # Triangles that are all cut across the long axis would need to be far smaller.
    space = fespde.FieldSpace(fespde.rectangle(SQUARE, 64, "quadrilateral"))
    prior = Matern(space, std=1.0, mean=0.0, anisotropic=True)
    found = in_user_units(learned(prior, points, values, 0.1), {})
    assert found["angle"][0] == pytest.approx(-35, abs=10)
    assert found["long_range"][0] == pytest.approx(0.4, rel=0.25)
    assert found["short_range"][0] == pytest.approx(0.15, rel=0.25)


def test_anisotropy_is_learned_in_3d():
    # So coarse a mesh holds no exact Matérn field, so the truth is a draw on that mesh. It
    # tells the ranges' ratios far better than their geometric mean, which is therefore given.
    space, given = cube(7), {"std": 1.0, "mean": 0.0, "boundary": "robin"}
    truth = Matern(space, [1.2, 0.6, 0.3], angle=[-40, 20, 30], **given)
    values = truth.sample(np.random.default_rng(0), 1)[:, 0]
    prior = Matern(space, 0.6, anisotropic=True, **given)
    found = in_user_units(learned(prior, space.points, values, 0.01), {})
    ranges = [0.6 * found[f"{axis}_factor"][0] for axis in ("long", "middle", "short")]
    assert ranges == pytest.approx([1.2, 0.6, 0.3], rel=0.25)
    assert [found[k][0] for k in ("angle", "dip", "roll")] == pytest.approx([-40, 20, 30], abs=10)


@pytest.mark.parametrize("nu", [0.7, 2.5])
def test_smoothness_is_learned(nu):
    rng, space = np.random.default_rng(0), fespde.FieldSpace(fespde.interval([0, 1], 800))
    points = np.linspace(0, 1, 201)[:, None]
    values = exact_draw(rng, np.c_[points, 0 * points], 0.1, 0, nu) + 0.003 * rng.normal(size=201)
    found = learned(Matern(space, mean=0.0, smoothness="learn"), points, values, 0.003)
    assert found["smoothness"] == pytest.approx(nu, rel=0.3)


def test_each_region_learns_its_own_values():
    rng, space = np.random.default_rng(0), fespde.FieldSpace(fespde.interval([0, 1], 1000))
    x = np.linspace(0.001, 0.999, 500)
    left, right = (exact_draw(rng, np.c_[x, 0 * x], length, 0, 1.5) for length in (0.02, 0.05))
    values = np.where(x < 0.5, 100 + 3 * left, 80 + right) + 0.05 * rng.normal(size=500)
    found = learned(Regional(space, {"a": {"where": "x < 0.5"}, "rest": {}}), x, values, 0.05)
    assert [found["a.mean"], found["rest.mean"]] == pytest.approx([100, 80], abs=1.5)
    assert [found["a.std"], found["rest.std"]] == pytest.approx([3, 1], rel=0.4)
    assert [found["a.range"], found["rest.range"]] == pytest.approx([0.02, 0.05], rel=0.4)
