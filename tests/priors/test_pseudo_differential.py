"""The pseudo-differential prior against the direct sum, dense solves and Matérn's covariance."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from problems import rms, unit_space, whole
from scipy.optimize import minimize
from scipy.special import kv
from scipy.stats import multivariate_normal

import fespde
from fespde import PseudoDifferential
from fespde.solvers import Direct, Radon
from priors import symbol_reference as reference


def noise(prior, count=1):
    return prior.latent.sample(np.random.default_rng(0), count)


def on_grid(prior, field, shape):
    """A field on a periodic mesh, in the order of the grid's points."""
    space, values = prior.space, np.empty(shape)
    steps = np.rint(space.points / np.ptp(space.mesh.bounds, axis=1) * shape).astype(int) % shape
    values[tuple(steps.T)] = field
    return values.ravel()


def matrix(prior):
    """R in C = R Rᵀ, for a given σ."""
    return prior.transform(prior.latent.mean).tangent(np.eye(prior.latent.space.unknowns))


@pytest.mark.parametrize("order", [-0.5, 1.3, 2.0])
def test_a_constant_sigma_gives_the_spectral_matern_field(order):
    space, shape = fespde.FieldSpace(fespde.rectangle([[0, 2], [0, 1]], [12, 9])), (12, 9)
    prior = PseudoDifferential(space, std=3.0, mean=1.0, sigma=5.0, order=order, terms=2, margin=0)
    w = noise(prior)[:, 0]
    root = (5.0 + np.sum((reference.frequencies(shape) / [2, 1]) ** 2, axis=-1)) ** (-order / 2)
    expected = 1 + 3 * reference.white_noise(w * root.ravel(), shape) / np.linalg.norm(root)
    assert np.abs(on_grid(prior, prior.transform(w).values, shape) - expected).max() < 1e-10


@pytest.mark.parametrize(
    ("shape", "terms", "swing", "tolerance"),
    [
        ((128,), 1, 6, 1e-9),
        ((128,), 5, 0.7, 1e-6),
        ((20, 15), 1, 6, 1e-6),
        ((36, 25), 3, 0.3, 1e-6),
    ],
)
def test_the_ffts_match_the_direct_sum(shape, terms, swing, tolerance):
    periods = [2.0, 1.0][: len(shape)]

    def sigma(x):
        return 9 * np.exp(swing * np.sin(2 * np.pi * (x / periods).sum(axis=1) + 1))

    mesh = {1: fespde.interval, 2: fespde.rectangle}[len(shape)]([[0, L] for L in periods], shape)
    options = {"mean": 0, "order": 2.6, "terms": terms, "margin": 0, "tolerance": tolerance}
    prior = PseudoDifferential(fespde.FieldSpace(mesh), sigma=sigma, **options)
    w, values = noise(prior)[:, 0], sigma(reference.grid(shape, periods)).reshape(shape)
    expected = reference.direct_sum(w, values, 2.6, terms, periods)
    assert rms(on_grid(prior, prior.transform(w).values, shape) - expected) < tolerance


def test_the_first_terms_approach_the_solution_of_the_equation():
    def sigma(x):
        return 50 * np.exp(np.sin(2 * np.pi * x[:, 0]))

    space, errors = unit_space(64, 1), []
    constant = np.linalg.norm(1 / (50 + np.arange(-32, 32) ** 2))
    for terms in (1, 2, 3):
        prior = PseudoDifferential(
            space, sigma=sigma, mean=0, terms=terms, normalise=False, margin=0
        )
        w = noise(prior)[:, 0]
        exact = reference.solve(w, sigma(reference.grid((64,), 1.0)), 2.0) / constant
        errors.append(rms(on_grid(prior, prior.transform(w).values, (64,)) - exact) / rms(exact))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_a_series_that_diverges_is_warned_of():
    with pytest.warns(UserWarning, match="Lower terms"):
        PseudoDifferential(unit_space(64, 1), sigma="1 + abs(x - 0.5)", terms=6, margin=0)


def test_the_range_and_the_std_are_materns_on_an_unstructured_mesh():
    space = fespde.FieldSpace(fespde.read_mesh(Path(__file__).parents[2] / "meshes/aquifer.msh"))
    length = np.ptp(space.mesh.bounds, axis=1).max() / 3
    prior = PseudoDifferential(space, length, 2.0, mean=0, cells=100)
    draw, chosen = prior.transform(prior.latent.mean), np.arange(0, space.unknowns, 400)
    covariance = draw.tangent(draw.adjoint(np.eye(space.unknowns)[:, chosen]))
    r = np.sqrt(8) / length * np.linalg.norm(space.points[:, None] - space.points[chosen], axis=2)
    r = np.maximum(r, 1e-9)
    assert np.abs(covariance / 4 - r * kv(1, r)).max() < 0.05


def test_the_normalisation_evens_out_the_std():
    space = unit_space(50, 1)
    even, plain = (
        np.linalg.norm(
            matrix(PseudoDifferential(space, "0.05 + x / 2", mean=0, normalise=on)), axis=1
        )
        for on in (True, False)
    )
    assert np.abs(even - 1).max() < 1e-6
    assert plain.max() > 10 * plain.min()


def test_a_random_sigma_has_its_variation_and_tells_its_range():
    prior = PseudoDifferential(unit_space(40, 1), 0.1, variation=0.5)
    logs = [np.log10(prior.transform(w).fields["range"] / 0.1) for w in noise(prior, 300).T]
    assert rms(logs) == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize(("dimension", "terms", "size"), [(1, 4, 1), (2, 1, 4), (2, 2, 1)])
def test_derivatives_and_adjoints(dimension, terms, size):
    """At size 4, σ reaches the ends of its table."""
    options = {"variation": 0.4, "terms": terms, "cells": 13}
    prior = PseudoDifferential(unit_space(7, dimension), "0.1 + x / 9", "1 + x", **options)
    w, directions = size * noise(prior, 3)[:, 0], noise(prior, 3)[:, 1:]
    draw, loads = prior.transform(w), prior.space.white_noise(np.random.default_rng(1), 2)
    slopes = draw.tangent(directions)
    assert np.allclose(loads.T @ slopes, draw.adjoint(loads).T @ directions, rtol=1e-11, atol=0)
    remainders = [
        rms(prior.transform(w + h * directions[:, 0]).values - draw.values - h * slopes[:, 0])
        for h in (1e-3, 1e-4)
    ]
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


def test_the_std_and_the_mean_are_learned_as_dense_algebra_learns_them():
    space, rng = unit_space(60, 1), np.random.default_rng(0)
    truth = PseudoDifferential(space, "0.05 + x / 5", 30.0, mean=500.0).sample(rng, 1)[:, 0]
    data = fespde.Observations(space.points, rng.normal(truth, 3.0), noise=3.0)
    prior = PseudoDifferential(space, "0.05 + x / 5")
    posterior = fespde.infer(prior, Direct(space, [data]), fespde.Laplace(integrate=False))
    R = matrix(prior) * np.sqrt(prior.latent.variance())

    def covariances(std):
        return std**2 * R @ R.T, std**2 * R @ R.T + 9 * np.eye(len(R))

    def cost(values):
        return -multivariate_normal.logpdf(data.values - values[1], cov=covariances(values[0])[1])

    std, mean = (posterior.summary.learned[name].value for name in ("std", "mean"))
    assert cost([std, mean]) < minimize(cost, [30, 500]).fun + 0.125  # within half a std
    C, K = covariances(std)
    assert np.abs(posterior.mean - mean - C @ np.linalg.solve(K, data.values - mean)).max() < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"range": 0.1, "sigma": 3.0}, "not both"),
        ({"range": 0.1, "order": 0.4}, "Give sigma"),
        ({"sigma": "x - 0.5"}, "positive everywhere"),
        ({"terms": 0}, "from 1 to 12"),
        ({"variation": -1.0}, "variation"),
        ({"range": 0.1, "variation_range": 0.3}, "its variation too"),
        ({"cells": [4, 4]}, "cells"),
        ({"margin": 1e9}, "Lower its cells or its margin"),
    ],
)
def test_bad_values_are_refused(options, message):
    with pytest.raises(fespde.InputError, match=message):
        PseudoDifferential(unit_space(8, 1), **options)


def products(comm=MPI.COMM_WORLD):
    """Of the prior and the Radon model. A constant σ has one FFT, so it leaves a rank idle."""
    space, rng, found = unit_space(9, comm=comm), np.random.default_rng(0), []
    data = fespde.Observations.of_sinogram(rng.random((13, 3)), [0, 45, 100], spacing=1 / 9)
    model = Radon(space, [data])
    for options in ({"range": 0.3}, {"range": "0.2 + x * y", "variation": 0.3, "terms": 2}):
        prior = PseudoDifferential(space, cells=11, **options)
        draw = prior.transform(prior.latent.sample(rng, 1)[:, 0])
        prediction = model.predict(draw.values)
        gradient = draw.adjoint(prediction.adjoint(data.values[:, None]))
        found += [prediction.values, prior.latent.space.layout.gather(gradient).ravel()]
        found.append(whole(space, draw.tangent(gradient)[:, 0]))
    return [*found, whole(space, model.filtered_back_projection())]


def test_two_ranks_agree_with_one(on_ranks):
    for one, two in zip(products(MPI.COMM_SELF), on_ranks(2, products), strict=True):
        assert np.abs(one - two).max() < 1e-9 * np.abs(one).max()


def test_a_constant_sigma_in_3d_has_the_spectral_covariance():
    space, k = unit_space(8, 3), np.fft.fftfreq(8, 1 / 8)
    prior = PseudoDifferential(space, std=1, mean=0, sigma=2.0, order=2.5, margin=0)
    root = prior.transform(np.zeros(8**3)).tangent(np.eye(8**3))
    exact = np.fft.ifftn((2.0 + sum(np.ix_(*[k**2] * 3))) ** -2.5).real
    lags = np.rint(8 * (space.points - space.points[0])).astype(int) % 8
    assert root @ root[0] == pytest.approx(exact[tuple(lags.T)] / exact[0, 0, 0], abs=1e-10)
