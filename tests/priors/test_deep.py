"""The deep prior, against dense algebra and Taylor's theorem."""

import numpy as np
import pytest
from problems import unit_space
from scipy.special import gamma

import fespde
from fespde.files.problem.problem import read_problem
from fespde.linalg.matrices import owned_rows
from fespde.priors.base.non_gaussian import Layered

PAPER = {"range": 0.12**0.5, "longest": 0.48**0.5, "shortest": 0.0024**0.5, "clip": True}
PAPER |= {"hidden_range": 0.016**0.5, "contrast": 1.0}


def dense_root(space, kappa2, nu):
    """(κ² − Δ)^(−α/2) η κ^ν M^(−1/2), by an eigendecomposition."""
    d, root = space.mesh.dimension, np.sqrt(space.lumped_mass)
    L = owned_rows(space.laplacian).toarray() / np.outer(root, root) + np.diag(kappa2)
    eigenvalues, V = np.linalg.eigh(L)
    eta = np.sqrt((4 * np.pi) ** (d / 2) * gamma(nu + d / 2) / gamma(nu))
    return (V * eigenvalues ** (-nu / 2 - d / 4)) @ V.T * eta * kappa2 ** (nu / 2) / root[:, None]


@pytest.mark.parametrize("alpha", [1.5, 2, 3, 4])
def test_the_papers_prior_is_expressible(alpha):
    space, nu, rng = unit_space(9), alpha - 1, np.random.default_rng(0)
    prior = fespde.Deep(
        space, std=2.0, mean=1.0, smoothness=nu, hidden_smoothness=nu, tolerance=1e-6, **PAPER
    )
    assert isinstance(prior, Layered)
    w, identity = 3 * rng.normal(size=100), np.eye(100)
    u = dense_root(space, np.full(100, 1500 * nu / 3), nu) @ w * 3
    kappa2 = np.minimum(50 + 200 * np.exp(u), 1e4) * nu / 3
    assert kappa2.max() == pytest.approx(1e4 * nu / 3)
    R, top = 2 * dense_root(space, kappa2, nu), prior.given(3 * w)

    assert top.fields["range"] == pytest.approx(np.sqrt(8 * nu / kappa2), rel=1e-4)
    assert top.colour(identity) == pytest.approx(R, abs=1e-4 * R.max())
    assert top.colour_transposed(identity) == pytest.approx(top.colour(identity).T)
    assert top.precision(top.covariance(identity)) == pytest.approx(identity, abs=1e-7)
    assert top.log_determinant() == pytest.approx(-2 * np.linalg.slogdet(R)[1], abs=1e-2)
    relative = top.sparse_relative()
    assert (relative is top) == (alpha % 2 == 0) == (top.precision_matrix() is not None)
    Q = owned_rows(relative.precision_matrix()).toarray()
    assert pytest.approx(relative.precision(identity), abs=1e-10 * Q.max()) == Q
    if alpha == 2:
        assert top.variance() == pytest.approx(np.sum(R**2, axis=1))


@pytest.mark.parametrize(("cells", "dimension"), [(40, 1), (8, 2), (3, 3)])
def test_the_derivatives_of_the_non_centred_map_are_exact(cells, dimension):
    space, rng = unit_space(cells, dimension), np.random.default_rng(0)
    prior = fespde.Deep(
        space, std=2.0, smoothness=1.3, hidden_layers=2, hidden_smoothness=[0.4, 2 - dimension / 2]
    )
    w, directions = prior.latent.sample(rng, 1)[:, 0], prior.latent.sample(rng, 2)
    at, loads = prior.transform(w), space.white_noise(rng, 2)
    slope = at.tangent(directions)
    left = [
        np.linalg.norm(
            prior.transform(w + h * directions[:, 1]).values - at.values - h * slope[:, 1]
        )
        for h in (1e-4, 1e-5)
    ]
    assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.05)
    assert loads.T @ slope == pytest.approx(at.adjoint(loads).T @ directions)


def test_a_problem_file_takes_the_keys_and_the_default_method(tmp_path):
    (tmp_path / "data.csv").write_text("x,value\n0.2,0\n0.7,1\n")
    (path := tmp_path / "problem.toml").write_text("""
        mesh = { shape = "interval", bounds = [[0, 1]], cells = [20] }
        model = { type = "direct" }
        prior = { type = "deep", hidden_layers = 2, hidden_range = [0.1, 0.3], clip = true }
        observations = [{ file = "data.csv", noise = 0.1 }]
    """)
    problem = read_problem(path)
    assert problem.prior.hidden_layers == 2
    assert problem.types["method"] == "marginal-laplace"


def test_multigrid_gives_the_same_field(monkeypatch):
    space, options = unit_space(12), {"std": 1.0, "smoothness": 1.5}
    direct = fespde.Deep(space, **options).sample(np.random.default_rng(0), 1)
    monkeypatch.setattr(fespde.FieldSpace, "suits_direct_solver", False)
    iterated = fespde.Deep(space, **options).sample(np.random.default_rng(0), 1)
    assert iterated == pytest.approx(direct, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"range": [0.3, 0.1]}, "one number"),
        ({"contrast": -1.0}, "contrast must be a positive"),
        ({"hidden_layers": 0}, "whole number"),
        ({"hidden_range": [0.1, 0.2]}, "one for each"),
        ({"shortest": 0.5, "longest": 0.1}, "must lie below"),
        ({"tolerance": 2.0}, "tolerance"),
    ],
)
def test_bad_values_are_named(options, message):
    with pytest.raises(fespde.InputError, match=message):
        fespde.Deep(unit_space(4), **options)
