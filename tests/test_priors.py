"""Priors against dense algebra and the exact Matérn covariance."""

from functools import cache

import numpy as np
import pytest
from scipy.special import gamma, kv

import fespde
from fespde import Laplacian, Matern
from fespde.linalg.matrices import owned_rows

SQUARE = [[0, 1], [0, 1]]


@cache
def square(cells, degree=1):
    return fespde.FieldSpace(fespde.rectangle(SQUARE, cells), degree)


def dense(matrix):
    return owned_rows(matrix).toarray()


def matern(distance, nu):
    """The correlation at a distance that is measured in ranges."""
    r = np.maximum(np.sqrt(8 * nu) * distance, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def sample_covariance(prior, monkeypatch):
    """The exact covariance of the samples, by feeding them each unit vector as their noise."""
    n = prior.space.unknowns
    with monkeypatch.context() as patch:
        patch.setattr(prior.space, "white_noise", lambda rng, count: np.eye(n))
        root = prior.sample(np.random.default_rng(0), n) - prior.mean[:, None]
    return root @ root.T


def assert_close(actual, expected, tolerance):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["lumped", "consistent", "robin", "laplacian"])
def test_priors_match_dense_algebra(kind, degree, monkeypatch):
    space = square(6 // degree, degree)
    M = dense(space.mass) if kind in ("consistent", "robin") else np.diag(space.lumped_mass)
    A = dense(space.laplacian) + 9 * M
    if kind == "laplacian":
        prior, Q = Laplacian(space, 2.0, kappa2=9.0, mean=1.0), 2 * A
    elif kind == "robin":
        prior = Matern(space, kappa2=9.0, delta=2.0, mean=1.0, boundary=0.5, mass="consistent")
        A += 0.5 * 3 * dense(space.assemble(lambda u, v: u * v * space.ds))
        Q = 2 * A @ np.linalg.solve(M, A)
    else:
        prior = Matern(space, kappa2=9.0, delta=2.0, mean=1.0, mass=kind)
        Q = 2 * A @ np.linalg.solve(M, A)
    C, identity = np.linalg.inv(Q), np.eye(len(Q))
    assert_close(prior.precision(identity), Q, 1e-9)
    assert_close(prior.covariance(identity), C, 1e-9)
    assert_close(prior.variance(), np.diag(C), 1e-6)
    assert_close(sample_covariance(prior, monkeypatch), C, 6e-3 if kind == "laplacian" else 1e-7)
    if kind in ("lumped", "laplacian"):
        assert_close(dense(prior.precision_matrix()), Q, 1e-12)


def test_samples_have_the_matern_covariance():
    space = square(40)
    draws = Matern(space, 0.3, 2.0, mean=1.0).sample(np.random.default_rng(0), 4000) - 1
    centre = np.argmin(np.linalg.norm(space.points - 0.5, axis=1))
    exact = 4 * matern(np.linalg.norm(space.points - 0.5, axis=1) / 0.3, 1)
    # Four and a half standard errors, and 3% for the mesh.
    assert_close(draws @ draws[centre] / 4000, exact, 4.5 / np.sqrt(4000) + 0.03)


@pytest.mark.parametrize("make", [lambda s: Matern(s, 0.4, 2.0), lambda s: Laplacian(s, 3.0)])
def test_the_gradient_is_the_log_densitys(make):
    prior = make(square(6))
    x, v = np.random.default_rng(0).normal(size=(2, 49))
    slope = prior.gradient(x) @ v
    errors = [prior.log_density(x + h * v) - prior.log_density(x) - h * slope for h in (0.1, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(100, rel=1e-6)


def draws_and_variances():
    space = fespde.FieldSpace(fespde.rectangle(SQUARE, 6))
    priors = [Matern(space, 0.4, 1.0), Matern(space, 0.4, 1.0, mass="consistent"), Laplacian(space)]
    columns = [np.c_[p.sample(np.random.default_rng(0), 2), p.variance()] for p in priors]
    return space.layout.gather(np.hstack(columns))[np.argsort(space.layout.gather(space.numbering))]


def test_ranks_do_not_change_the_samples(on_ranks):
    np.testing.assert_allclose(on_ranks(3, draws_and_variances), draws_and_variances(), rtol=1e-6)
