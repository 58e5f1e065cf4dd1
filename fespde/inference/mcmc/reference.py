"""The Gaussian that a sampler moves along exactly, so that only the rest limits its step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.low_rank import LowRank
from ...linalg.parallel import Array
from ...priors.base.protocol import fluctuations
from ..core.linearised import Linearised
from ..core.target import Point, Target
from ..gaussian.covariance import low_rank


@dataclass(frozen=True, eq=False)
class Gaussian:
    """N(centre, Σ) with Σ = C − AAᵀ, whose precision is Q + QA diag(1 + λ) AᵀQ.

    A and λ are those of `update`. Any rank makes a Gaussian; rank 0 has the prior's C.
    """

    target: Target
    centre: Array
    update: LowRank

    @classmethod
    def of_prior(cls, target: Target) -> "Gaussian":
        none = np.empty((target.layout.size, 0)), np.empty(0), np.empty((0, 0))
        update = LowRank(target.layout, target.prior.covariance, *none, False)
        return cls(target, target.prior.mean, update)

    @classmethod
    def fitted(cls, centre: Array, points: Sequence[Point], rng: np.random.Generator) -> "Gaussian":
        """With the precision Q + JᵀJ, averaged over `points`."""
        target, weight = points[0].target, len(points) ** -0.5

        def tangent(fields: Array) -> Array:
            return np.vstack([point.tangent(target.constrain(weight * fields)) for point in points])

        def adjoint(data: Array) -> Array:
            parts = zip(points, np.split(data, len(points)), strict=True)
            return np.asarray(weight * sum(point.adjoint(part) for point, part in parts))

        stacked = Linearised(target.prior, len(points) * len(points[0].values), tangent, adjoint)
        update = low_rank(stacked, rng, copies=2).above(0.01)  # both A and QA are kept
        target.constrain(update.reduction)
        return cls(target, target.prior.mean + target.constrain(centre - target.prior.mean), update)

    @property
    def eigenvalues(self) -> Array:
        return self.update.eigenvalues

    @cached_property
    def directions(self) -> Array:
        """QA, whose columns read off what the data inform, the best informed first."""
        A = self.update.reduction
        return self.target.prior.precision(np.ascontiguousarray(A)) if A.shape[1] else A

    @cached_property
    def pull(self) -> Array:
        prior = self.target.prior
        return prior.precision((self.centre - prior.mean)[:, None])[:, 0]

    def deviations(self, rng: np.random.Generator, count: int) -> Array:
        """A batch of draws from N(0, Σ)."""
        draws = self.target.constrain(fluctuations(self.target.prior, rng, count))
        return self.update.narrowed(draws, self.target.layout.gram(self.directions, draws))

    def covariance(self, load: Array) -> Array:
        return self.target.constrain(self.update.covariance(load[:, None]))[:, 0]

    def precision(self, vectors: Array) -> Array:
        B = self.directions
        stiffening = (1 + self.eigenvalues)[:, None] * self.target.layout.gram(B, vectors)
        return np.asarray(self.target.prior.precision(vectors) + B @ stiffening)

    def width(self, first: Array, second: Array) -> float:
        """The std of two batches of draws in their widest direction, in this Gaussian's stds.

        Each batch chooses the direction for the other, or chance alone would make it wide.
        """
        if not len(self.eigenvalues):
            return 1.0
        scale = ((1 + self.eigenvalues) / np.sqrt(self.eigenvalues))[:, None]
        a, b = (scale * self.target.layout.gram(self.directions, x) for x in (first, second))
        mean = np.hstack([a, b]).mean(axis=1, keepdims=True)
        a, b = a - mean, b - mean
        u, v = (np.linalg.svd(z, full_matrices=False)[0][:, 0] for z in (a, b))
        return float(np.sqrt(np.mean(np.concatenate([u @ b, v @ a]) ** 2)))

    def remainder(self, offset: Array) -> tuple[float, Array]:
        """The prior's cost less this Gaussian's at centre + offset, and its gradient.

        The terms in Q cancel, and they alone grow without bound as the mesh is refined.
        """
        layout, B = self.target.layout, self.directions
        stiffening = B @ ((1 + self.eigenvalues) * layout.gram(B, offset))
        return float(layout.dot(offset, self.pull - stiffening / 2)), self.pull - stiffening
