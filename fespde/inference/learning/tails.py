"""Whether the readings call for heavy tails, and which of them those then discount."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...linalg.parallel import Array
from ..core.run import Run
from ..core.target import Point, Target
from ..gaussian.covariance import Covariance
from .guess import first_guess

CHANCE = 1e-3  # that normal noise is taken for heavy
SHARE = 0.02  # of the squared residuals
HEAVY = ", heavy tails"  # ends the names of the stages that start anew


def undecided(target: Target) -> list[int]:
    """The sets that leave both their noise and its tails out."""
    return [
        i
        for i, law in enumerate(target.likelihood.laws)
        if law.errors.tails is None and law.observations.noise is None and len(law.data)
        if not law.errors.is_correlated and not law.observations.along_rays
    ]


def surprises(point: Point, covariance: Covariance | None) -> tuple[Array, Array | None]:
    """The best fit's residual, and if they are at hand its variances 1 − diag(JΣJᵀ).

    One over the root of the other is the error of predicting a reading from all the others.
    """
    if covariance is None or (variances := covariance.residual_variances()) is None:
        return point.residual, None
    step = covariance.solve(point.gradient[:, None])
    return point.residual + point.tangent(step)[:, 0], np.maximum(variances, 1e-12)


def wild_sets(target: Target, residual: Array, variances: Array | None) -> list[int]:
    """The undecided sets that hold a reading which normal noise cannot explain."""
    wild = []
    for i in undecided(target):
        part = target.likelihood.parts[i]
        sizes = np.abs(residual[part]) / np.sqrt(1.0 if variances is None else variances[part])
        # The median is blind to the wild ones, at the price of knowing the scale less well.
        scale = max(np.median(sizes) / special.ndtri(0.75), 1e-6 if variances is not None else 1.0)
        beyond = sizes[sizes > -scale * special.stdtrit(0.37 * len(sizes), CHANCE / 2 / len(sizes))]
        # Where a new start is dear, a few among very many are left to the check of the fit.
        if beyond @ beyond > (SHARE if variances is None else 0.0) * (sizes @ sizes):
            wild.append(i)
    return wild


def with_heavy_tails(
    first: Target, point: Point, covariance: Covariance | None, run: Run
) -> Target | None:
    """`first` again with heavy tails, if an undecided set has a wild reading at `point`."""
    # A checkpoint from before tails were chosen may be past this point.
    if run.stages.keys() & {"error bars", "warm-up"} and f"mode{HEAVY}" not in run.stages:
        return None
    target, wild = point.target, wild_sets(point.target, *surprises(point, covariance))
    if not wild:
        return None
    # The values that were learned have made room for the wild readings, so they are no start.
    likelihood = target.likelihood.with_heavy_tails(wild)
    anew = first_guess(first.prior, likelihood, target.evaluator, run.rng("guess"), anchor=False)
    return replace(anew, held=target.held)
