"""The weak prior of the learned values, and the coordinates in which every method moves them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...fem.unknowns import weights_of
from ...linalg.parallel import Array, total
from ...priors.base.protocol import Hyperparameter, fluctuations, moved
from ..core.target import Target

_LEAST = 1e-4  # the share of its first guess below which an amplitude is held back


@dataclass(frozen=True)
class Hyperprior:
    """A coordinate is log(value / guess), for a level (value − guess) / spread, and for a
    correlation the change in its inverse hyperbolic tangent.

    `spreads` holds for each level the prior's typical std where it governs. The guesses of the
    `noises` are ceilings, since they call the whole residual noise.
    """

    guesses: Mapping[str, Hyperparameter]
    spreads: Mapping[str, float]
    noises: Collection[str]

    @classmethod
    def about(cls, target: Target, rng: np.random.Generator) -> "Hyperprior":
        """With the target's current values as the guesses."""
        guesses, space = target.hyperparameters, target.prior.space
        levels = [name for name, each in guesses.items() if each.role == "level"]
        squares, spreads = fluctuations(target.prior, rng, 4 if levels else 0) ** 2, {}
        for name in levels:
            weights = guesses[name].indicator(space) * weights_of(space)[:, None]
            variance = space.layout.gram(weights, squares).mean() / total(space.comm, weights.sum())
            spreads[name] = float(np.sqrt(variance))
        return cls(guesses, spreads, target.likelihood.learned)

    def at(self, coordinates: Array) -> dict[str, float]:
        pairs = zip(self.guesses.items(), coordinates, strict=True)
        return {k: moved(h, x * self.spreads[k] if h.role == "level" else x) for (k, h), x in pairs}

    def coordinates(self, values: Mapping[str, float]) -> Array:
        def one(name: str, guess: Hyperparameter) -> float:
            if guess.role == "level":
                return (values[name] - guess.value) / self.spreads[name]
            if guess.role == "correlation":
                return float(np.arctanh(values[name]) - np.arctanh(guess.value))
            return float(np.log(values[name] / guess.value))

        return np.array([one(*each) for each in self.guesses.items()])

    def terms(self, coordinates: Array) -> Array:
        """Three rows: each value's negative log density, its slope, and a positive curvature."""
        reaches = [1.0 if name in self.noises else 5.0 for name in self.guesses]
        return np.reshape([*map(_terms, self.guesses.values(), coordinates, reaches)], (-1, 3)).T

    def cost(self, coordinates: Array) -> float:
        return float(self.terms(coordinates)[0].sum())


def _terms(parameter: Hyperparameter, x: float, reach: float) -> tuple[float, float, float]:
    if parameter.role == "level" or not parameter.power:
        # Normal: probably within ten spreads, or a factor e, of the first guess.
        precision = 1e-2 if parameter.role == "level" else 1.0
        return precision * x**2 / 2, precision * x, precision
    # Penalised complexity (Simpson, Rue, Riebler, Martins, Sørbye): an exponential law that
    # gives 5% to `reach` times the first guess's complexity or more.
    power, complexity = parameter.power, 3 / reach * np.exp(parameter.power * x)
    # Data that fit exactly would send an amplitude to 0. This stops it, as their rounding would.
    wall = (_LEAST * np.exp(-power * x)) ** 2 if parameter.role == "amplitude" else 0.0
    slope, curvature = complexity - 1 - wall, max(complexity, 0.1) + 2 * wall
    return complexity - power * x + wall / 2, power * slope, power**2 * curvature
