"""A Matérn field given noisy values at points, at any place and with no mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial import KDTree

from ...linalg.parallel import Array, Indices
from .stationary import Stationary

# Up to DENSE points are used all at once. More are taken a patch at a time, with those nearest it.
DENSE, PATCH, NEAR = 1500, 200, 800
# By dimension: the most points for which this is the default.
MOST_POINTS = {1: DENSE, 2: DENSE, 3: 20_000}
_CHUNK = 2_000_000  # covariances held at once


def patches(points: Array, size: int) -> list[Indices]:
    """The points' rows, halved along their longest side until no part has more than `size`."""
    if len(points) <= size:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    return [half[rows] for half in np.array_split(order, 2) for rows in patches(points[half], size)]


def data_covariance(prior: Stationary, points: Array, noise: Array) -> Array:
    """With enough on the diagonal that round-off cannot make it indefinite."""
    return np.asarray(prior.covariance(points, points) + np.diag(noise**2 + 1e-9 * prior.std**2))


@dataclass(frozen=True, eq=False)
class Kriging:
    """An even mixture over draws of the learned values. All but the data have a row a draw.

    `values` are less any mean that was given. `level` is a learned mean, known to `level_std`.
    """

    points: Array
    values: Array
    axes: Array
    smoothness: Array
    std: Array
    level: Array
    level_std: Array
    noise: Array

    def prior(self, draw: int) -> Stationary:
        return Stationary(self.axes[draw], float(self.smoothness[draw]), float(self.std[draw]))

    def reaches(self, targets: Array) -> NDArray[np.bool_]:
        """Whether each lies within a quarter of the points' longest side of their box."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        beyond = np.maximum(low - targets, targets - high)
        return np.asarray(np.all(beyond <= (high - low).max() / 4, axis=1))

    def predict(self, targets: Array) -> tuple[Array, Array]:
        """The mean under each draw, in a column of its own, and the mixture's std."""
        means, variances = np.empty((2, len(targets), len(self.std)))
        for k, level in enumerate(self.level):
            columns = np.column_stack([self.values - level, np.ones(len(self.values))])
            kriged, variance = self.interpolate(columns, targets, k)
            means[:, k] = level + kriged[:, 0]
            variances[:, k] = variance + (self.level_std[k] * (1 - kriged[:, 1])) ** 2
        return means, np.sqrt(variances.mean(axis=1) + means.var(axis=1))

    def interpolate(self, columns: Array, targets: Array, draw: int = 0) -> tuple[Array, Array]:
        """Simple kriging of each column of zero-mean data, and its variance."""
        prior = self.prior(draw)
        kriged, variance = np.empty((len(targets), columns.shape[1])), np.empty(len(targets))
        for rows, near, whitening in self._neighbourhoods(targets, draw):
            whitened = whitening @ columns[near]
            for part in np.array_split(rows, -(-len(rows) * len(near) // _CHUNK)):
                cross = prior.covariance(self.points[near], targets[part])
                cross = linalg.blas.dtrmm(1.0, whitening, cross.T, side=1, lower=1, trans_a=1)
                kriged[part] = cross @ whitened
                variance[part] = prior.std**2 - np.einsum("ij,ij->i", cross, cross)
        return kriged, np.maximum(variance, 0.0)

    def residuals(self) -> tuple[Array, Array]:
        """Those of the first draw's fit over the noise, and their variances."""
        residual, variance = np.empty((2, len(self.values)))
        for rows, near, whitening in self._neighbourhoods(self.points, 0):
            own = whitening[:, np.searchsorted(near, rows)] * self.noise[0, rows]
            residual[rows] = own.T @ (whitening @ (self.values[near] - self.level[0]))
            variance[rows] = np.sum(own**2, axis=0)
        return residual, variance

    def _neighbourhoods(
        self, targets: Array, draw: int
    ) -> Iterator[tuple[Indices, Indices, Array]]:
        """Some targets, the data that they are kriged from, and those data's L⁻¹."""
        prior, origin = self.prior(draw), self.points[0]
        places = prior.in_ranges(self.points - origin)
        nearest = KDTree(places).query(prior.in_ranges(targets - origin))[1]
        for patch in patches(places, DENSE if len(places) <= DENSE else PATCH):
            if len(rows := np.flatnonzero(np.isin(nearest, patch))):
                distances = KDTree(places[patch]).query(places)[0]
                near = np.union1d(patch, np.argsort(distances, kind="stable")[:NEAR])
                K = data_covariance(prior, self.points[near], self.noise[draw, near])
                yield rows, near, linalg.lapack.dtrtri(np.linalg.cholesky(K), lower=1)[0]
