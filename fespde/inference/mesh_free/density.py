"""The posterior density of the learned values, from the covariance of the data themselves."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ...linalg.parallel import Array, Indices
from ...models.likelihood import Likelihood
from ...priors.base.protocol import Hyperparameter
from ...priors.spde.anisotropy import shape_of, stretched, stretches_of
from ...priors.spde.kriging import DENSE, Kriging, data_covariance, patches
from ...priors.spde.matern import Matern
from ...priors.spde.stationary import Stationary
from ..learning.evidence import Evidence
from ..learning.hyperprior import Hyperprior

STEP = 1e-5
MOST_BLOCKS = 8
WEIGHED, DRAWS = 400, 24  # in each round of importance sampling, and kept


@dataclass(frozen=True, eq=False)
class Density:
    """`values` are the data less any given mean. Its `blocks` of rows count as independent.

    The hyperprior's stretches are those beyond `frame`, a first guess of √Θ. In a flat frame, a
    dip of a tenth of a degree can be a large stretch.
    """

    prior: Matern
    likelihood: Likelihood
    points: Array
    values: Array
    hyperprior: Hyperprior
    frame: Array
    blocks: list[Indices]

    def learned(self, x: Array) -> dict[str, float]:
        values = self.hyperprior.at(x)
        theta = self.frame @ stretched(values, len(self.frame)) @ self.frame
        return values | {k: v for k, v in stretches_of(theta).items() if k in values}

    def _parts(self, x: Array) -> tuple[Stationary, float, Array]:
        values = self.learned(x)
        stationary = self.prior.stationary(values)
        assert stationary
        return stationary, values.get("mean", 0.0), self.likelihood.updated(values).noise

    def _moments(self, x: Array, rows: Indices) -> tuple[Array, Array]:
        """The covariance of some data, and those data less their mean."""
        prior, level, noise = self._parts(x)
        return data_covariance(prior, self.points[rows], noise[rows]), self.values[rows] - level

    def cost(self, x: Array) -> float:
        cost = self.hyperprior.cost(x)
        for rows in self.blocks:
            try:
                K, residual = self._moments(x, rows)
                L = np.linalg.cholesky(K)
            except (np.linalg.LinAlgError, ValueError):
                return np.inf
            whitened = linalg.solve_triangular(L, residual, lower=True, check_finite=False)
            cost += whitened @ whitened / 2 + np.log(L.diagonal()).sum()
        return float(cost) if np.isfinite(cost) else np.inf

    def evidence(self, x: Array) -> Evidence:
        _, slope, curvature = self.hyperprior.terms(x)
        score, information = -slope, np.diag(curvature)
        for rows in self.blocks:
            K, residual = self._moments(x, rows)
            inverse = linalg.cho_solve(linalg.cho_factor(K), np.eye(len(K)))
            weights, T = inverse @ residual, np.empty((len(K), len(x)))
            for i, step in enumerate(STEP * np.eye(len(x))):
                moved_K, moved = self._moments(x + step, rows)
                dK, shift = (moved_K - K) / STEP, (residual - moved) / STEP
                change = dK @ weights
                score[i] += weights @ (change / 2 + shift) - np.vdot(inverse, dK) / 2
                T[:, i] = change / np.sqrt(2) + shift
            information += T.T @ inverse @ T
        return Evidence(self.hyperprior, x, score, information)

    def draws(self, mode: Evidence, rng: np.random.Generator) -> Array:
        """Rows of coordinates, by importance sampling from a Student's t that adapts twice."""
        centre, spread = mode.coordinates, np.linalg.inv(mode.information)
        for _ in range(3):
            z = rng.normal(size=(WEIGHED, len(centre))) / np.sqrt(
                rng.chisquare(8, (WEIGHED, 1)) / 8
            )
            x = centre + z @ np.linalg.cholesky(spread).T
            logs = (8 + len(centre)) / 2 * np.log1p(np.sum(z**2, axis=1) / 8)
            logs -= [self.cost(each) for each in x]
            weights = np.exp(logs - logs.max())
            weights = np.minimum(weights, weights.mean() * np.sqrt(WEIGHED))  # Ionides' truncation
            weights /= weights.sum()
            centre = weights @ x
            spread = 0.25 * spread + 0.75 * (weights * (x - centre).T) @ (x - centre)
        order = np.argsort(x[:, 0])
        quantiles = (np.arange(DRAWS) + 0.5) / DRAWS
        return np.asarray(x[order[np.searchsorted(np.cumsum(weights[order]), quantiles)]])

    def kriging(self, draws: Array, level_std: float = 0.0) -> Kriging:
        priors, levels, noises = zip(*map(self._parts, draws), strict=True)
        shapes = ([getattr(p, name) for p in priors] for name in ("axes", "smoothness", "std"))
        rows = map(np.array, (*shapes, levels, [level_std] * len(draws), noises))
        return Kriging(self.points, self.values, *rows)


def first_guess(
    prior: Matern, likelihood: Likelihood, points: Array, values: Array
) -> tuple[Density, Array]:
    """The best of a coarse search over the anisotropy, the range and the noise. No mesh enters."""
    level = float(values.mean()) if "mean" in prior.learned else 0.0
    spread = float(np.sqrt(np.mean((values - level) ** 2)))
    given = prior.stationary({})
    assert given
    shape = shape_of(points, vertical="stretch_x" not in prior.learned)
    stretches = {"stretch_x", "stretch_z"} & prior.learned.keys()
    flat = stretches and np.linalg.cond(shape) > 3
    tried = []
    # From isotropy, which has the benefit of the doubt, to a little beyond the data's own shape.
    for power in np.linspace(0, 1.25, 6) if flat else [0.0]:
        frame = linalg.fractional_matrix_power(shape, power).real
        places = Stationary(frame if stretches else given.axes).in_ranges(points - points[0])
        places *= 1.0 if stretches else np.linalg.det(given.axes) ** (1 / len(frame))
        distinct, diameter = np.unique(places, axis=0), np.linalg.norm(np.ptp(places, axis=0))
        spacing = np.median(KDTree(distinct).query(distinct, [2])[0])
        guesses = {"range": min(0.4 * diameter, 20 * spacing), "std": spread, "mean": level}
        guesses |= {"smoothness": given.smoothness}
        parameters = {k: replace(h, value=guesses.get(k, 1.0)) for k, h in prior.learned.items()}
        parameters |= dict.fromkeys(likelihood.learned, Hyperparameter(spread, "amplitude"))
        hyperprior = Hyperprior(parameters, {"mean": spread}, likelihood.learned)
        rough = Density(prior, likelihood, points, values, hyperprior, frame, _blocks(places, 200))
        lengths = np.geomspace(2 * spacing, 2 * diameter, 7 if "range" in parameters else 1)
        for length, share in product(lengths, [0.1, 0.5]):
            start = {k: h.value for k, h in parameters.items()} | {"range": length}
            x = hyperprior.coordinates(start | dict.fromkeys(likelihood.learned, share * spread))
            seen = sum(map(len, rough.blocks))
            tried.append(((rough.cost(x) + 2 * power) / seen, rough, x, places))
    _, rough, x, places = min(tried, key=lambda each: each[0])
    size = DENSE if len(points) <= DENSE else DENSE // 2
    return replace(rough, blocks=_blocks(places, size)), x


def _blocks(places: Array, size: int) -> list[Indices]:
    blocks = patches(places, size)
    return blocks[:: -(-len(blocks) // MOST_BLOCKS)]
