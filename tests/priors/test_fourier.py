import numpy as np
import pytest
from problems import unit_space

import fespde
from fespde.priors.layered import fourier_layer


def matern(distance, range):
    scaled = np.sqrt(12) * distance / range
    return (1 + scaled) * np.exp(-scaled)


def test_without_a_hidden_field_the_covariance_is_the_periodic_matern():
    space = fespde.FieldSpace(fespde.interval([1, 4], 120))
    prior = fespde.FourierLayers(space, 0.6, 2.0, modes=50, padding=0.5)
    covariance = prior.given(prior.hidden.mean).covariance(np.eye(121))
    distance = space.points - space.points.T
    exact = 4 * sum(matern(abs(distance + 4.5 * turn), 0.6) for turn in (-1, 0, 1))
    np.testing.assert_allclose(covariance, exact, atol=1e-3)


def test_a_layer_is_the_galerkin_solution_in_the_complex_basis(monkeypatch):
    """The reference integrates by a fine rule, with no FFT."""
    space = fespde.FieldSpace(fespde.rectangle([[0, 2], [0, 1]], 8))
    prior = fespde.FourierLayers(space, 0.5, 1.0, hidden_range=1.0, hidden_std=0.1, modes=2)
    hidden = prior.hidden.sample(np.random.default_rng(0), 1)[:, 0]
    waves = 2 * np.pi * (np.indices((5, 5)).reshape(2, -1).T - 2) / [2, 1]
    at_nodes = np.exp(1j * space.points @ waves.T)
    on_rule = np.exp(1j * (np.indices((40, 40)).reshape(2, -1).T * [2, 1] / 40) @ waves.T)
    logs = np.log(np.sqrt(8) / prior.given(hidden).fields["range"])
    kappa = np.exp((on_rule @ np.linalg.lstsq(at_nodes, logs)[0]).real)
    A, M = (on_rule.conj().T @ (f[:, None] * on_rule) / 1600 for f in (kappa**2, kappa))
    R = at_nodes @ np.linalg.solve(A + np.diag(np.sum(waves**2, axis=1)), M) * np.sqrt(2 * np.pi)
    exact, identity = (R @ R.conj().T).real, np.eye(81)
    dense = prior.given(hidden).covariance(identity)
    np.testing.assert_allclose(dense, exact, atol=1e-3 * exact.max())
    np.testing.assert_allclose(dense @ prior.given(hidden).precision(dense), dense, atol=1e-8)

    monkeypatch.setattr(fourier_layer, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(fourier_layer, "EVER_DENSE", 0)
    np.testing.assert_allclose(prior.given(hidden).covariance(identity), dense, atol=1e-8)


@pytest.mark.parametrize(("dimension", "layers"), [(1, 3), (2, 1)])
def test_the_transform_passes_the_taylor_test(dimension, layers):
    space, rng = unit_space(8, dimension), np.random.default_rng(0)
    prior = fespde.FourierLayers(space, 0.4, 2.0, hidden_layers=layers, hidden_std=0.7, modes=3)
    w, d = prior.latent.sample(rng, 2).T
    at, loads = prior.transform(w), space.white_noise(rng, 2)
    slope = at.tangent(d[:, None])[:, 0]
    coarse, fine = (
        np.linalg.norm(prior.transform(w + h * d).values - at.values - h * slope)
        for h in (1e-3, 1e-4)
    )
    assert np.log10(coarse / fine) == pytest.approx(2, abs=0.05)
    np.testing.assert_allclose(d @ at.adjoint(loads), slope @ loads)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"modes": 5}, "at most 4"),
        ({"modes": 1.5}, "whole number"),
        ({"hidden_layers": 0}, "whole number"),
        ({"range": [1.0, 2.0]}, "one number"),
        ({"hidden_std": -1.0}, "positive"),
        ({"padding": -0.1}, "0 or more"),
    ],
)
def test_bad_values_are_refused(keys, message):
    with pytest.raises(fespde.InputError, match=message):
        fespde.FourierLayers(unit_space(8, 1), **keys)
