"""Whether each set of measurements is fitted about as well as its noise allows."""

import numpy as np
from scipy import special

from ...linalg.parallel import Array
from ...models.observations import Observations
from ..core.summary import Check
from ..core.target import Point

# To fail, a set must be off by these factors in the rms, and too far off for this chance.
TOO_LARGE, TOO_SMALL, CHANCE = 1.5, 0.5, 1e-3
# The outlier limit is Student's with this many degrees of freedom, as the variances are not exact.
DEGREES = 64
NAMED = 3
SWALLOWED = 0.7  # of the values' spread: at least half of their variance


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
    degrees, exact = max(expected, 1.0), not observations.bounds.any()  # limits are easy to meet
    high, low = squares / expected, (squares + (absorbed or 0.0)) / expected
    if outliers := _outliers(observations, residual / np.sqrt(variance)):
        advice = f". {outliers}"
    elif high > TOO_LARGE**2 and special.chdtrc(degrees, degrees * high) < CHANCE:
        advice = (
            ". The error bars are then too small. Check the units and the boundary conditions;"
            " if they are right, raise the noise or the prior's std, or leave them to be learned."
        )
    elif exact and low < TOO_SMALL**2 and special.chdtr(degrees, degrees * low) < CHANCE:
        advice = (
            ". That is suspiciously close, and the error bars may be wider than they need be. Lower"
            " the noise or the prior's std, or leave them out to be learned."
        )
    else:
        return Check(f"fit to {name}", True, f"{finding}: a fit absorbs some noise.", float(rms))
    return Check(f"fit to {name}", False, finding + advice, float(rms))


def held_out(point: Point, residual: Array, variances: Array) -> Array:
    """Two rows: each reading's error when it is predicted from the others, and its std.

    They are NaN for limits, and for errors that are correlated.
    """
    likelihood, weights = point.target.likelihood, point.quadratic.weights.diagonal
    errors = point.errors + (residual / variances - point.residual) / weights
    rows = np.array([errors, np.sqrt(1 / variances - 1 + 1e-12) / weights])
    for law, own, part in zip(likelihood.laws, likelihood.values, likelihood.parts, strict=True):
        rows[1, part] = np.hypot(rows[1, part], law.normal_std(own))
        rows[:, part][:, (law.bounds != 0) | law.errors.is_correlated] = np.nan
    return rows


def noise_checks(point: Point) -> list[Check]:
    """The readings that heavy tails discount, and a learned noise that swallows the signal."""
    likelihood, checks = point.target.likelihood, []
    scores = np.abs(likelihood.whitener @ point.errors)
    for law, own, part in zip(likelihood.laws, likelihood.values, likelihood.parts, strict=True):
        # A limit that the fit respects is no surprise.
        sizes = scores[part] * (law.bounds * point.errors[part] >= 0)
        if law.errors.is_heavy:
            checks.append(_discounted(law.observations, sizes, law.tails(own)))
        spread = np.ptp(np.quantile(law.data, [0.16, 0.84])) / 2 if len(law.data) else 0.0
        if law.observations.quantity == "field" and own.get("noise", 0) > SWALLOWED * spread > 0:
            message = (
                f"The noise learned for {law.name}, {own['noise']:.2g}, is most of the values' own"
                f" spread of {spread:.2g}. Unless they really are so poor, the field has contrasts"
                " that this prior or mesh cannot hold, and its error bars leave those out: do not"
                " trust them. Give the noise, refine the mesh, or try a deep prior or a level set."
            )
            checks.append(Check(f"noise of {law.name}", False, message, own["noise"] / spread))
    return checks


def _discounted(observations: Observations, scores: Array, tails: float) -> Check:
    title = f"tails of {observations.name}"
    message = f"The noise of {observations.name} has heavy tails (Student's t, ν = {tails:.2g})."
    # These count for less than a tenth of a reading that fits.
    count, listed = _worst(observations, scores, 3 * np.sqrt(tails), "times the noise", 10)
    if not count:
        return Check(title, True, f"{message} No reading was discounted.", 0)
    readings = "One reading was" if count == 1 else f"{count:,} readings were"
    return Check(title, False, f"{message} {readings} discounted, worst first: {listed}.", count)


def _worst(
    observations: Observations, scores: Array, limit: float, unit: str, most: int
) -> tuple[int, str]:
    """How many points score above the limit, and the worst of them by name."""
    sizes = np.abs(scores).reshape(len(observations.points), -1).max(axis=1)
    count = int(np.sum(sizes > limit))
    worst = np.argsort(-sizes)[: min(count, most)]
    return count, ", ".join(f"{_label(observations, i)} by {sizes[i]:.0f} {unit}" for i in worst)


def _label(observations: Observations, row: int) -> str:
    """A reading's place, or else its first columns, or else its number."""
    columns = observations.columns
    shown = [k for k in ("well", "test", "time") if k in columns] or list(columns)[:4]
    if observations.points.shape[1] and "time" not in columns:
        return place(observations.points[row])
    where = [place(observations.points[row])] * bool(observations.points.shape[1])
    return " ".join([*where, *(f"{k} {columns[k][row]}" for k in shown)]) or f"number {row + 1}"


def _outliers(observations: Observations, scores: Array) -> str:
    """The points that stand out, also from a set that fits badly as a whole, or ""."""
    scale = max(1.0, np.median(np.abs(scores)) / special.ndtri(0.75))
    limit = -special.stdtrit(DEGREES, CHANCE / 2 / len(scores)) * scale
    count, listed = _worst(observations, scores, limit, "std", NAMED)
    if not count or observations.errors.is_heavy:
        return ""
    if count == 1:
        return f"One measurement disagrees with the rest: {listed}. Check it, or leave it out."
    return (
        f"{count:,} measurements disagree with the rest, worst first: {listed}. Check the worst or"
        " leave it out, and run again: a wrong value makes its neighbours look wrong too."
    )
