"""Whether a nonlinear problem's posterior is near the Gaussian that stands for it."""

import numpy as np

from ...linalg.parallel import Array
from ..core.summary import Check
from ..core.target import Point

# The check solves at every sample, and importance sampling is hopeless in many directions.
MOST_UNKNOWNS, MOST_DIRECTIONS, SAMPLES = 20_000, 10, 200
# The quartiles of the log ratios lie further apart than this on a thin curved sheet.
CURVED = 3.0
# The usual limit of 0.7, plus the scatter of an estimate from so few samples.
HEAVY = 0.85
FARTHEST = 8
LINEAR = "The model is all but linear within the error bars."


def pareto_checks(point: Point, deviations: Array, informed: float) -> list[Check]:
    """Pareto k, if it is cheap and can mean something. The data fix `informed` directions."""
    target = point.target
    small = target.layout.global_size <= MOST_UNKNOWNS and informed <= MOST_DIRECTIONS
    if target.gaussian or not small or deviations.shape[1] < SAMPLES:
        return []
    if target.layout.global_size <= MOST_DIRECTIONS:
        # In so few unknowns, the farthest samples show the worst of the model, and spare the rest.
        distances = target.layout.dot(deviations, point.hessian(deviations))
        farthest = np.ascontiguousarray(deviations[:, np.argsort(distances)[-FARTHEST:]])
        if np.abs(log_ratios(point, farthest) + point.data_cost).max() < 1:
            return [Check("Gaussian shape", True, LINEAR)]
    ratios = log_ratios(point, np.ascontiguousarray(deviations[:, :SAMPLES]))
    if failed := int(np.sum(ratios == -np.inf)):
        message = (
            f"The model cannot be solved at {failed} of {SAMPLES} samples, so the Gaussian reaches"
            ' fields that the posterior does not. Narrow the prior, or use the method "mcmc".'
        )
        return [Check("Gaussian shape", False, message)]
    spread = np.subtract(*np.percentile(ratios, [75, 25]))
    if spread < 0.05:  # equal weights have no tail to fit
        return [Check("Gaussian shape", True, LINEAR)]
    if spread > CURVED:
        message = (
            "Pareto k says nothing here, as the data are precise and the model is nonlinear. The"
            " std is usually right then, but single samples fit the data too loosely."
        )
        return [Check("Gaussian shape", True, message)]
    k = pareto_k(ratios)
    message = f"A Gaussian is a fair likeness of the posterior: Pareto k is {k:.2f}."
    if not k < HEAVY:
        message = (
            f"The posterior has longer tails than the Gaussian that stands for it (Pareto k is"
            f' {k:.2f}), so the error bars may be too small. Confirm them with the method "mcmc".'
        )
    return [Check("Gaussian shape", k < HEAVY, message, k)]


def pareto_k(log_ratios: Array) -> float:
    from arviz_stats.base import array_stats  # slow to import, and seldom needed

    weights = np.exp(log_ratios - log_ratios.max())
    return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))


def log_ratios(point: Point, deviations: Array) -> Array:
    """ln p/q, but for a constant, at samples of q = N(point, (Q + JᵀJ)⁻¹). Q cancels."""
    target = point.target
    costs = [*map(target.likelihood.cost, target.predictions((point.field + deviations.T).T).T)]
    slopes = target.layout.gram(deviations, point.prior_gradient[:, None])[:, 0]
    gaussian = np.sum(point.tangent(deviations) ** 2, axis=0) / 2
    return np.asarray(gaussian - slopes - costs)
