"""The learned values' own uncertainty, by a small design about their optimum.

That is INLA's way (Rue, Martino, Chopin). The Jacobian is held, so each point of the design costs
one inversion and no solve of the model.
"""

import numpy as np

from ...linalg.parallel import Array
from ..core.method import ErrorBars
from ..core.run import Run
from ..core.target import Point
from ..gaussian.covariance import LOW_RANK_BYTES, MOST_RANK, Covariance, SparseCovariance, invert
from ..gaussian.mixture import Component, mixed
from .evidence import evidence
from .hyperprior import Hyperprior

PINNED = 0.1  # a std of each coordinate below which the values count as known


def integrated(
    point: Point, covariance: Covariance, bars: ErrorBars, hyperprior: Hyperprior, run: Run
) -> tuple[Array, ErrorBars]:
    """The change of the mean, and error bars that allow for what is not known of the values."""
    target, unchanged = point.target, (np.zeros_like(point.field), bars)
    if not target.learned or covariance.error or len(point.values) > MOST_RANK:
        return unchanged
    room = 8 * len(point.values) * target.layout.global_size < LOW_RANK_BYTES
    if room and not isinstance(covariance, SparseCovariance):
        point = point.holding_rows()
    found = evidence(point, covariance, hyperprior, run.rng("evidence"))
    if np.diag(np.linalg.inv(found.information)).max() < PINNED**2:
        return unchanged

    # Two points on each principal axis and the centre match a normal law's first moments.
    curvatures, axes = np.linalg.eigh(found.information)
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])  # on any partition
    radius = np.sqrt(len(axes) + 1)
    steps = radius * np.hstack([axes, -axes]).T / np.sqrt(np.tile(curvatures, 2))[:, None]
    step, cost = _best_fit(point, covariance, hyperprior)

    def component(i: int, rng: np.random.Generator) -> Component:
        there = point.under(target.updated(found.moved(steps[i])))
        inverse = invert(there.linearised(), rng)
        own_step, own_cost = _best_fit(there, inverse, hyperprior)
        # The true density over the normal one, which corrects for its skew.
        excess = np.nan_to_num(cost - own_cost + radius**2 / 2)
        return Component(np.exp(min(excess, 2.0)) / (2 * radius**2), own_step - step, inverse)

    with run.costs.timed("error_bars"):
        return mixed(point, bars, radius**-2, component, len(steps), "the learned values", run)


def _best_fit(point: Point, covariance: Covariance, hyperprior: Hyperprior) -> tuple[Array, float]:
    """The step to it, and the negative log posterior of the point's values, or NaN."""
    target, likelihood = point.target, point.target.likelihood
    step = -target.constrain(covariance.solve(point.gradient[:, None]))[:, 0]
    if (determinant := covariance.log_determinant()) is None:
        return step, np.nan
    fit = (point.field + step - target.prior.mean)[:, None]
    energy = target.layout.dot(fit, target.prior.precision(fit))[0]
    data = likelihood.misfit(point.errors_after(step)).cost + likelihood.normaliser
    rarity = hyperprior.cost(hyperprior.coordinates(target.learned))
    return step, float(data + (energy + determinant) / 2 + rarity)
