"""A prior whose all but free constant is tied down.

With a tiny κ², the field's spatial mean has a std of thousands. That overflows exp(x), and drowns
every other direction in round-off.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fem.space import FieldSpace
from ...linalg.parallel import Array
from .protocol import Hyperparameter, Prior


@dataclass(frozen=True, eq=False)
class Anchored:
    """`prior`'s departures from their spatial mean, plus an independent constant.

    The constant's precision is uᵀQu for the field u = `gauge`, so it scales as the prior does.
    """

    prior: Prior
    gauge: Array

    @property
    def space(self) -> FieldSpace:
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
        return self.space.lumped_mass[:, None] / self.space.volume

    def precision(self, fields: Array) -> Array:
        level = self.space.average(fields)
        product = self.prior.precision(fields - level)
        return np.asarray(product + self._weights * (self._stiffness * level - self._sum(product)))

    def covariance(self, fields: Array) -> Array:
        load = self._sum(fields)
        product = self.prior.covariance(fields - self._weights * load)
        return np.asarray(product + (load / self._stiffness - self.space.average(product)))

    def _sum(self, fields: Array) -> Array:
        return self.space.layout.gram(np.ones((len(fields), 1)), fields)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = self.prior.sample(rng, count)
        level = self.space.average(self.mean) + rng.normal(0, self._stiffness**-0.5, count)
        draws += level - self.space.average(draws)
        return draws

    def variance(self) -> None:
        return None

    def precision_matrix(self) -> None:
        return None
