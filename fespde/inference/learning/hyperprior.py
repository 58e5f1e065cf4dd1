"""The weak prior of the learned values, and the coordinates in which every method moves them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Hyperparameter, fluctuations
from ..core.target import Target


@dataclass(frozen=True)
class Hyperprior:
    """A coordinate is log(value / guess), or for a level (value − guess) / spread.

    `spreads` holds for each level the prior's typical std where it governs.
    """

    guesses: Mapping[str, Hyperparameter]
    spreads: Mapping[str, float]

    @classmethod
    def about(cls, target: Target, rng: np.random.Generator) -> "Hyperprior":
        """With the target's current values as the guesses."""
        guesses, space = target.hyperparameters, target.prior.space
        levels = {k: h.indicator(space) for k, h in guesses.items() if h.role == "level"}
        squares = fluctuations(target.prior, rng, 4 if levels else 0) ** 2
        sizes = {k: space.average(at * squares) / space.average(at) for k, at in levels.items()}
        return cls(guesses, {name: float(np.sqrt(size.mean())) for name, size in sizes.items()})

    def at(self, coordinates: Array) -> dict[str, float]:
        return {
            k: float(h.value + self.spreads[k] * x if h.role == "level" else h.value * np.exp(x))
            for (k, h), x in zip(self.guesses.items(), coordinates, strict=True)
        }

    def coordinates(self, values: Mapping[str, float]) -> Array:
        def one(name: str, guess: Hyperparameter) -> float:
            if guess.role == "level":
                return (values[name] - guess.value) / self.spreads[name]
            return float(np.log(values[name] / guess.value))

        return np.array([one(*each) for each in self.guesses.items()])

    def terms(self, coordinates: Array) -> Array:
        """Three rows: each value's negative log density, its slope, and a positive curvature."""
        return np.reshape([*map(_terms, self.guesses.values(), coordinates)], (-1, 3)).T

    def cost(self, coordinates: Array) -> float:
        return float(self.terms(coordinates)[0].sum())


def _terms(parameter: Hyperparameter, x: float) -> tuple[float, float, float]:
    if parameter.role == "level" or not parameter.power:
        # Normal: probably within ten spreads, or a factor e, of the first guess.
        precision = 1e-2 if parameter.role == "level" else 1.0
        return precision * x**2 / 2, precision * x, precision
    # Penalised complexity (Simpson, Rue, Riebler, Martins, Sørbye): an exponential law that
    # gives 5% to five times the first guess's complexity or more.
    power, complexity = parameter.power, 3 / 5 * np.exp(parameter.power * x)
    return complexity - power * x, power * (complexity - 1), power**2 * max(complexity, 0.1)
