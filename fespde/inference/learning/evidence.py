"""Learning by marginal likelihood, with the model linearised at a point.

The marginal likelihood is stationary where the fit to the real data looks like fits to data
from the prior: as rough, and with residuals as large. That comparison needs traces and no
determinant, so it serves every prior. The step is Newton's with the average information
matrix (Gilmour, Thompson, Cullis), in the hyperprior's coordinates.
"""

from dataclasses import dataclass

import numpy as np

from ...linalg.parallel import Array
from ..core.target import Point
from ..gaussian.covariance import Covariance
from ..gaussian.traces import PrecisionDerivative
from .hyperprior import Hyperprior


@dataclass(frozen=True, eq=False)
class Evidence:
    """The slope and curvature of the learned values' log posterior, at these `coordinates`."""

    hyperprior: Hyperprior
    coordinates: Array
    score: Array
    information: Array

    @property
    def distance(self) -> float:
        """From the optimum, in standard deviations."""
        return float(np.sqrt(self.score @ np.linalg.solve(self.information, self.score)))

    def step(self) -> Array:
        """Newton's step, shortened so that no positive value changes by more than a factor e."""
        step = np.linalg.solve(self.information, self.score)
        positive = [h.role != "level" for h in self.hyperprior.guesses.values()]
        return np.asarray(step / np.abs(step[positive]).max(initial=1.0))

    def moved(self, step: Array) -> dict[str, float]:
        return self.hyperprior.at(self.coordinates + step)

    def intervals(self) -> dict[str, tuple[float, float]]:
        width = 1.96 * np.sqrt(np.diag(np.linalg.inv(self.information)))
        low, high = self.moved(-width), self.moved(width)
        return {name: (low[name], high[name]) for name in low}


def evidence(
    point: Point, covariance: Covariance, hyperprior: Hyperprior, rng: np.random.Generator
) -> Evidence:
    target, prior, layout = point.target, point.target.prior, point.target.layout
    step = -covariance.solve(point.gradient[:, None])
    fit = (point.field - prior.mean)[:, None] + step
    residual = point.residual - point.tangent(step)[:, 0]
    traces = covariance.traces(rng)

    # Each value has a score, and a vector t in data space with information tᵀ(I + JCJᵀ)⁻¹t.
    parameters = target.hyperparameters
    score, T = np.zeros(len(parameters)), np.zeros((len(residual), len(parameters)))
    for i, (name, parameter) in enumerate(parameters.items()):
        if part := target.likelihood.unknown_noise.get(name):
            score[i] = residual[part] @ residual[part] - traces.squares(part)
            T[part, i] = np.sqrt(2) * residual[part]
        elif parameter.role == "level":
            shift = hyperprior.spreads[name] * parameter.indicator(prior.space)
            T[:, i] = point.tangent(shift)[:, 0]
            score[i] = T[:, i] @ residual
        else:
            derivative = PrecisionDerivative(prior, name)
            change = derivative(fit)
            score[i] = (traces.roughness(derivative) - layout.dot(fit, change)[0]) / 2
            T[:, i] = -point.tangent(prior.covariance(change))[:, 0] / np.sqrt(2)
    # As a sum of squares, which errors of the solves cannot make indefinite.
    explained = covariance.solve(point.adjoint(T))
    left = T - point.tangent(explained)
    information = left.T @ left + layout.gram(explained, prior.precision(explained))

    if target.likelihood.unknown_noise and np.abs(residual).max() < 1e-8:
        score[:] = 0  # the mean alone fits exactly, so no scale has an optimum
    # Where the data vary far less than expected, the curvature is about twice the slope.
    amplitudes = [h.role == "amplitude" for h in parameters.values()]
    information += np.diag(
        amplitudes * (np.clip(-2 * score, 0, 2) - information.diagonal()).clip(0)
    )

    coordinates = hyperprior.coordinates(target.learned)
    _, slope, curvature = hyperprior.terms(coordinates)
    return Evidence(hyperprior, coordinates, score - slope, information + np.diag(curvature))
