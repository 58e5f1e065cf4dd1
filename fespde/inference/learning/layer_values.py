"""The values that are left to be learned, as coordinates that a chain moves in."""

from dataclasses import dataclass

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Hyperparameter, fluctuations
from ..core.target import Target
from .evidence import hyperparameters


@dataclass(frozen=True)
class Values:
    """A coordinate is log(value / guess), or for a level (value − guess) / `spread`."""

    guesses: dict[str, Hyperparameter]
    spread: float

    @classmethod
    def of(cls, target: Target, rng: np.random.Generator) -> "Values":
        variance = target.prior.space.average(fluctuations(target.prior, rng, 4) ** 2).mean()
        return cls(hyperparameters(target), float(np.sqrt(variance)))

    def at(self, coordinates: Array) -> dict[str, float]:
        return {
            name: float(h.value + self.spread * x if h.role == "level" else h.value * np.exp(x))
            for (name, h), x in zip(self.guesses.items(), coordinates, strict=True)
        }

    def cost(self, coordinates: Array) -> float:
        """The negative log density of the weak hyperpriors that `evidence` uses too."""
        return float(sum(map(_cost, self.guesses.values(), coordinates)))


def _cost(parameter: Hyperparameter, x: float) -> float:
    if parameter.role == "level":
        return (x / 10) ** 2 / 2
    if not parameter.power:
        return x**2 / 2
    return float(3 / 5 * np.exp(parameter.power * x) - parameter.power * x)
