"""Moving the learned values within a chain, with the field carried along.

Given the field, a range or a std can hardly move. So each set of values has a Gaussian N(μ, Σ)
close to the field's posterior, and a move takes x to μ′ + (Σ′Σ⁻¹)^½ (x − μ). That turns one
Gaussian into the other, and the opposite move undoes it. Metropolis's rule then sees only what the
Gaussians leave out, which for a linear model is the marginal likelihood.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import SolveError
from ...linalg.krylov import root_times
from ...linalg.parallel import Array
from ..core.linearised import Linearised
from ..core.target import Point
from ..gaussian.covariance import in_data_space
from ..learning.evidence import Evidence
from .reference import Gaussian

FARTHEST = 15.0  # beyond this the hyperprior is nothing, and the prior may overflow
WIDER = 1.3  # than the normal law at the optimum, for the proposals
DEGREES = 3  # of the fresh proposals: the values' logarithms have long tails


@dataclass(frozen=True, eq=False)
class Values:
    """A chain's coordinates are steps from those of `found`. `base` is the Gaussian there."""

    mode: Point
    base: Gaussian
    found: Evidence

    @cached_property
    def _root(self) -> Array:
        return WIDER * np.linalg.cholesky(np.linalg.inv(self.found.information))

    @cached_property
    def _data(self) -> tuple[Array, Array]:
        """Y and d, such that the data d = Yᵀx + white noise would give the base."""
        base, layout = self.base, self.base.target.layout
        Y, mean = base.directions * np.sqrt(1 + base.eigenvalues), base.target.prior.mean
        return Y, layout.gram(Y, base.centre) + layout.gram(
            Y, base.centre - mean
        ) / base.eigenvalues

    def gaussian(self, coordinates: Array) -> Gaussian:
        if np.abs(coordinates).max() > FARTHEST:
            raise SolveError("the learned values are out of reach")
        target = self.base.target.updated(self.found.moved(coordinates))
        if not len(self.base.eigenvalues):
            return Gaussian.of_prior(target)
        # One factor stands for all that the noise's values do to the weights.
        new, old = (at.quadratic.weights.diagonal for at in (self.mode.under(target), self.mode))
        factor, (Y, d) = float(np.exp(np.mean(np.log(new / old)))), self._data
        products = (lambda x: factor * target.layout.gram(Y, x)), (lambda y: Y @ (factor * y))
        update = in_data_space(Linearised(target.prior, len(d), *products)).update
        target.constrain(update.reduction)
        pull = factor * update.data_vectors.T @ (d - target.layout.gram(Y, target.prior.mean))
        shift = update.reduction @ (pull / np.sqrt(1 + update.eigenvalues))
        return Gaussian(target, target.prior.mean + shift, update)

    def proposal(self, old: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """New coordinates, and the log of the chance of going back over that of going there.

        Half are fresh draws from Student's t about the optimum, and half are steps of a walk.
        """
        step = self._root @ rng.normal(size=len(old))
        if rng.random() < 0.5:
            return old + step * rng.uniform(0.5, 2.5) / math.sqrt(len(old)), 0.0
        new = step * math.sqrt(DEGREES / rng.chisquare(DEGREES))
        squares = np.sum(np.linalg.solve(self._root, np.column_stack([new, old])) ** 2, axis=0)
        return new, float((DEGREES + len(old)) / 2 * np.subtract(*np.log(DEGREES + squares)))

    def cost(self, coordinates: Array, gaussian: Gaussian) -> float:
        """What a position's potential lacks of the joint cost."""
        target, departure = gaussian.target, gaussian.centre - gaussian.target.prior.mean
        energy = target.layout.dot(departure, gaussian.pull) + np.log1p(gaussian.eigenvalues).sum()
        rarity = self.found.hyperprior.cost(self.found.coordinates + coordinates)
        return float(target.likelihood.normaliser + rarity + energy / 2)


def carried(offset: Array, old: Gaussian, new: Gaussian) -> Array:
    """An offset from the old centre, as one from the new."""

    def precision(x: Array) -> Array:
        return old.precision(x[:, None])[:, 0]

    return root_times(old.target.layout, new.covariance, precision, offset, 1e-3)
