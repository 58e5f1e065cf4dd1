"""Learning by marginal likelihood, with the model linearised at a point.

The marginal likelihood is stationary where the fit to the real data looks like fits to data
from the prior: as rough, and with residuals as large. That comparison needs traces and no
determinant, so it serves every prior. The step is Newton's with the average information
matrix (Gilmour, Thompson, Cullis), in the logarithms of positive values.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Hyperparameter, Prior
from ..core.target import Target
from ..gaussian.covariance import Covariance
from ..gaussian.traces import PrecisionDerivative


@dataclass(frozen=True, eq=False)
class Evidence:
    """The slope and curvature of the learned values' log posterior."""

    parameters: Mapping[str, Hyperparameter]
    score: Array
    information: Array

    @property
    def distance(self) -> float:
        """From the optimum, in standard deviations."""
        return float(np.sqrt(self.score @ np.linalg.solve(self.information, self.score)))

    def step(self) -> Array:
        """Newton's step, shortened so that no positive value changes by more than a factor e."""
        step = np.linalg.solve(self.information, self.score)
        positive = [h.role != "level" for h in self.parameters.values()]
        return np.asarray(step / np.abs(step[positive]).max(initial=1.0))

    def moved(self, step: Array) -> dict[str, float]:
        return {k: _moved(h, s) for (k, h), s in zip(self.parameters.items(), step, strict=True)}

    def intervals(self) -> dict[str, tuple[float, float]]:
        width = 1.96 * np.sqrt(np.diag(np.linalg.inv(self.information)))
        low, high = self.moved(-width), self.moved(width)
        return {name: (low[name], high[name]) for name in self.parameters}


def _moved(parameter: Hyperparameter, step: float) -> float:
    level = parameter.role == "level"
    return float(parameter.value + step if level else parameter.value * np.exp(step))


def hyperparameters(target: Target) -> dict[str, Hyperparameter]:
    noise = {k: Hyperparameter(v, "amplitude") for k, v in target.likelihood.learned.items()}
    return {**target.prior.learned, **noise}


def evidence(
    covariance: Covariance, guesses: Mapping[str, float], rng: np.random.Generator
) -> Evidence:
    point = covariance.point
    target, prior, layout = point.target, point.target.prior, point.target.layout
    step = -covariance.solve(point.gradient[:, None])
    fit = (point.field - prior.mean)[:, None] + step
    residual = point.residual - point.tangent(step)[:, 0]
    traces = covariance.traces(rng)

    # Each value has a score, and a vector t in data space with information tᵀ(I + JCJᵀ)⁻¹t.
    parameters = hyperparameters(target)
    score, T = np.zeros(len(parameters)), np.zeros((len(residual), len(parameters)))
    for i, (name, parameter) in enumerate(parameters.items()):
        if part := target.likelihood.unknown_noise.get(name):
            score[i] = residual[part] @ residual[part] - traces.squares(part)
            T[part, i] = np.sqrt(2) * residual[part]
        elif parameter.role == "level":
            T[:, i] = point.tangent(parameter.indicator(prior.space))[:, 0]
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

    for i, (name, parameter) in enumerate(parameters.items()):
        slope, curvature = _hyperprior(prior, parameter, guesses[name])
        score[i] += slope
        information[i, i] += curvature
    return Evidence(parameters, score, information)


def _hyperprior(prior: Prior, parameter: Hyperparameter, guess: float) -> tuple[float, float]:
    """The slope and curvature of a weak log hyperprior."""
    if parameter.role == "level":
        ones = parameter.indicator(prior.space)
        precision = 1e-2 * prior.space.layout.dot(ones, prior.precision(ones))[0]
        return -precision * (parameter.value - guess), precision
    if not parameter.power:  # log-normal: probably within a factor e of the first guess
        return -float(np.log(parameter.value / guess)), 1.0
    # Penalised complexity (Simpson, Rue, Riebler, Martins, Sørbye): an exponential law that
    # gives 5% to five times the first guess's complexity or more.
    complexity = 3 / 5 * (parameter.value / guess) ** parameter.power
    return parameter.power * (1 - complexity), parameter.power**2 * max(complexity, 0.1)
