"""A prior whose all but free constant is tied down.

With a tiny κ², the field's spatial mean has a std of thousands. That overflows exp(x), and drowns
every other direction in round-off.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fem.unknowns import Block, weights_of
from ...linalg.parallel import Array
from .protocol import Hyperparameter, Latent, Space


@dataclass(frozen=True, eq=False)
class Anchored:
    """`prior`'s departures from their spatial mean in one `block`, plus an independent constant.

    The constant's precision is uᵀQu for the field u = `gauge`, so it scales as the prior does.
    """

    prior: Latent
    block: Block
    gauge: Array

    @property
    def space(self) -> Space:
        return self.prior.space

    @property
    def mean(self) -> Array:
        return self.prior.mean

    @property
    def learned(self) -> Mapping[str, Hyperparameter]:
        return self.prior.learned

    def updated(self, values: Mapping[str, float]) -> "Anchored":
        return replace(self, prior=self.prior.updated(values))

    @cached_property
    def _stiffness(self) -> float:
        return float(self.space.layout.dot(self.gauge, self.prior.precision(self.gauge))[0])

    @cached_property
    def _weights(self) -> Array:
        return self.block.only(weights_of(self.space))[:, None]

    def precision(self, fields: Array) -> Array:
        level = self.block.average(fields)
        product = self.prior.precision(self._shifted(fields.copy(), -level))
        return np.asarray(product + self._weights * (self._stiffness * level - self._sum(product)))

    def covariance(self, fields: Array) -> Array:
        load = self._sum(fields)
        product = self.prior.covariance(fields - self._weights * load)
        return self._shifted(product, load / self._stiffness - self.block.average(product))

    def _sum(self, fields: Array) -> Array:
        own = fields[self.block.rows]
        return self.space.layout.gram(np.ones((len(own), 1)), own)

    def _shifted(self, fields: Array, levels: Array) -> Array:
        fields[self.block.rows] += levels
        return fields

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = self.prior.sample(rng, count)
        level = self.block.average(self.mean) + rng.normal(0, self._stiffness**-0.5, count)
        return self._shifted(draws, level - self.block.average(draws))

    def variance(self) -> None:
        return None

    def precision_matrix(self) -> None:
        return None
