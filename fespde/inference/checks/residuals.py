"""Whether each set of measurements is fitted about as well as its noise allows."""

import numpy as np
from scipy import special

from ...linalg.parallel import Array
from ...models.observations import Observations
from ..core.posterior import Check
from ..core.target import Point

# To fail, a set must be off by these factors in the rms, and too far off for this chance.
TOO_LARGE, TOO_SMALL, CHANCE = 1.5, 0.5, 1e-3
# The outlier limit is Student's with this many degrees of freedom, as the variances may be sampled.
PROBES = 64
NAMED = 3


def place(point: Array) -> str:
    return f"({', '.join(f'{x:.8g}' for x in point)})"


def fit_checks(point: Point, best_fit: tuple[Array, Array] | None = None) -> list[Check]:
    """A check for each set.

    best_fit: the residuals at the Gauss-Newton optimum, and their variances 1 − diag(JΣJᵀ). One
        over the root of the other is the error of predicting a value from all the others.
    """
    likelihood = point.target.likelihood
    residual, variance = best_fit or (point.residual, np.ones_like(point.residual))
    # Without the variances, the prior's term of the cost stands for what the fit has absorbed.
    absorbed = None if best_fit else max(point.energy, 0.0)
    names, checks = [each.name for each in likelihood.observations], []
    for number, (each, part) in enumerate(
        zip(likelihood.observations, likelihood.parts, strict=True)
    ):
        name = each.name if names.count(each.name) == 1 else f"{each.name} ({number + 1})"
        if each.size:
            checks.append(_fit(name, each, residual[part], variance[part], absorbed))
    return checks


def _fit(
    name: str, observations: Observations, residual: Array, variance: Array, absorbed: float | None
) -> Check:
    variance = np.maximum(variance, 1e-12)  # below this it is round-off
    squares, expected = float(residual @ residual), float(variance.sum())
    rms, usual = np.sqrt(squares / len(residual)), np.sqrt(expected / len(residual))
    finding = (
        f"The fit misses {name} by {rms:.2g} times the noise (rms), where"
        f" {f'{usual:.2g}' if absorbed is None else '1 or less'} is normal"
    )
    degrees = max(expected, 1.0)
    high, low = squares / expected, (squares + (absorbed or 0.0)) / expected
    if outliers := _outliers(observations, residual / np.sqrt(variance)):
        advice = f". {outliers}"
    elif high > TOO_LARGE**2 and special.chdtrc(degrees, degrees * high) < CHANCE:
        advice = (
            ". The error bars are then too small. Check the units and the boundary conditions;"
            " if they are right, raise the noise or the prior's std, or leave them to be learned."
        )
    elif low < TOO_SMALL**2 and special.chdtr(degrees, degrees * low) < CHANCE:
        advice = (
            ". That is suspiciously close, and the error bars may be wider than they need be. Lower"
            " the noise or the prior's std, or leave them out to be learned."
        )
    else:
        return Check(f"fit to {name}", True, f"{finding}: a fit absorbs some noise.", float(rms))
    return Check(f"fit to {name}", False, finding + advice, float(rms))


def _outliers(observations: Observations, scores: Array) -> str:
    """The points that stand out, also from a set that fits badly as a whole, or ""."""
    scale = max(1.0, np.median(np.abs(scores)) / special.ndtri(0.75))
    limit = -special.stdtrit(PROBES, CHANCE / 2 / len(scores)) * scale
    sizes = np.abs(scores).reshape(len(observations.points), -1).max(axis=1)
    if not (count := int(np.sum(sizes > limit))):
        return ""
    worst = np.argsort(-sizes)[: min(count, NAMED)]
    listed = ", ".join(f"{place(observations.points[i])} by {sizes[i]:.0f} std" for i in worst)
    if count == 1:
        return f"One measurement disagrees with the rest: {listed}. Check it, or leave it out."
    return (
        f"{count:,} measurements disagree with the rest, worst first: {listed}. Check the worst or"
        " leave it out, and run again: a wrong value makes its neighbours look wrong too."
    )
