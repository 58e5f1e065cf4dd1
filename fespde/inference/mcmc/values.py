"""Moving the learned values within a chain, with the field carried along.

Given the field, a range or a std can hardly move. So each set of values has a Gaussian N(μ, Σ)
close to the field's posterior, and a move takes x to μ′ + (Σ′Σ⁻¹)^½ (x − μ). That turns one
Gaussian into the other, and the opposite move undoes it. Metropolis's rule then sees only what the
Gaussians leave out, which for a linear model is the marginal likelihood.
"""

import math
from collections.abc import Sequence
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
TRUST = 100  # draws of the warm-up that the normal law at the optimum counts for
WALKING = 0.3  # the share of proposals
DEGREES = 4  # of the fresh proposals: the values' logarithms have long tails


@dataclass(frozen=True, eq=False)
class Values:
    """A chain's coordinates are steps from those of `found`. `base` is the Gaussian there.

    `visited` holds coordinates from the warm-up, a row a draw, which shape the proposals.
    """

    mode: Point
    base: Gaussian
    found: Evidence
    visited: Sequence[Sequence[float]] = ()

    @cached_property
    def _funnel(self) -> Array:
        """A level is the less sure, the larger its own field's amplitude: by exp(this @ x)."""
        guesses = self.found.hyperprior.guesses.items()
        roles = [(h.role, name.rpartition(".")[0], h.power) for name, h in guesses]
        fields = np.array([name not in self.found.hyperprior.noises for name, _ in guesses])
        powers = [
            [power * ((a, b) == ("level", "amplitude") and own == part) for b, part, power in roles]
            for a, own, _ in roles
        ]
        return np.where(fields, powers, 0.0)

    def _straightened(self, coordinates: Array) -> Array:
        return np.asarray(coordinates * np.exp(-coordinates @ self._funnel.T))

    @cached_property
    def _proposals(self) -> tuple[Array, Array]:
        """Their centre and the root of their covariance, in straightened coordinates."""
        covariance = np.linalg.inv(self.found.information)
        visited = self._straightened(np.reshape(self.visited, (-1, len(covariance))))
        count = len(visited) + TRUST
        centre = visited.sum(axis=0) / count
        scatter = TRUST * covariance + (visited - centre).T @ (visited - centre)
        return centre, np.linalg.cholesky(scatter / count)

    @cached_property
    def _data(self) -> tuple[Array, Array]:
        """Y and d, such that the data d = Yᵀx + white noise would give the base."""
        base, layout = self.base, self.base.target.layout
        Y, mean = base.directions * np.sqrt(1 + base.eigenvalues), base.target.prior.mean
        return Y, layout.gram(Y, base.centre) + layout.gram(
            Y, base.centre - mean
        ) / base.eigenvalues

    def gaussian(self, coordinates: Array) -> Gaussian:
        if np.abs(coordinates[~self._funnel.any(axis=1)]).max() > FARTHEST:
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

        Most are fresh draws from Student's t, and the rest are steps of a walk.
        """
        (centre, root), here = self._proposals, self._straightened(old)
        step, odds = root @ rng.normal(size=len(old)), 0.0
        if rng.random() < WALKING:
            there = here + step * rng.uniform(0.5, 2.5) / math.sqrt(len(old))
        else:
            there = centre + step * math.sqrt(DEGREES / rng.chisquare(DEGREES))
            squares = np.sum(np.linalg.solve(root, ([there, here] - centre).T) ** 2, axis=0)
            odds = (DEGREES + len(old)) / 2 * np.subtract(*np.log(DEGREES + squares))
        stretch = self._funnel @ there
        return there * np.exp(stretch), float(odds + stretch.sum() - (self._funnel @ old).sum())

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
