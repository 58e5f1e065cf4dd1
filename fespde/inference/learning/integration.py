"""The learned values' own uncertainty, by a small design about their optimum.

That is INLA's way (Rue, Martino, Chopin). The Jacobian is held, so each point of the design costs
one inversion and no solve of the model. The levels enter linearly, and are integrated exactly.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.parallel import Array
from ..core.method import ErrorBars
from ..core.run import Run
from ..core.target import Point
from ..gaussian.covariance import LOW_RANK_BYTES, MOST_RANK, Covariance, SparseCovariance, invert
from ..gaussian.mixture import Component, mixed
from .evidence import evidence, information_of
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
    found = evidence(point, covariance, hyperprior, run.rng("evidence")).seen()
    hyperprior = found.hyperprior
    if np.diag(np.linalg.inv(found.information)).max(initial=0.0) < PINNED**2:
        return unchanged

    # The centre and two points on each principal axis match a normal law's first moments.
    others = np.array([each.role != "level" for each in hyperprior.guesses.values()])
    variances, axes = np.linalg.eigh(np.linalg.inv(found.information)[others][:, others])
    axes *= np.sign(np.cos(np.arange(len(axes))) @ axes)  # the same on any partition
    squared_radius, steps = len(axes) + 1, np.zeros((2 * len(axes) + 1, len(others)))
    steps[1:, others] = np.vstack([half := (axes * np.sqrt(squared_radius * variances)).T, -half])
    centre = _best_fit(point, covariance, hyperprior)

    def component(i: int, rng: np.random.Generator) -> Component:
        if not i:
            return Component(1 / squared_radius, 0 * centre.step, covariance, centre.levels)
        there = point.under(target.updated(found.moved(steps[i])))
        inverse = invert(there.linearised(), rng)
        step, levels, cost = _best_fit(there, inverse, hyperprior)
        # The true density over the normal one, which corrects for its skew.
        ratio = np.exp(min(np.nan_to_num(centre.cost - cost + squared_radius / 2), 2.0))
        return Component(ratio / (2 * squared_radius), step - centre.step, inverse, levels)

    with run.costs.timed("error_bars"):
        return mixed(point, bars, component, len(steps), "the learned values", run, target.gaussian)


class _Fit(NamedTuple):
    """The step to the best field, and the change of that with each std of the levels.

    `cost` is the negative log posterior of the other values, or NaN.
    """

    step: Array
    levels: Array
    cost: float


def _best_fit(point: Point, covariance: Covariance, hyperprior: Hyperprior) -> _Fit:
    target, likelihood, prior = point.target, point.target.likelihood, point.target.prior
    step = -target.constrain(covariance.solve(point.gradient[:, None]))[:, 0]
    fit, errors = (point.field + step - prior.mean)[:, None], point.errors_after(step)
    energy, misfit = target.layout.dot(fit, prior.precision(fit))[0], likelihood.misfit(errors)
    rarities, slopes, curvatures = hyperprior.terms(hyperprior.coordinates(target.learned))
    determinant = covariance.log_determinant()
    cost = misfit.cost + likelihood.normaliser + rarities.sum()
    cost += np.nan if determinant is None else (energy + determinant) / 2
    names = [name for name, each in hyperprior.guesses.items() if each.role == "level"]
    if not names:
        return _Fit(step, np.empty((len(step), 0)), cost)

    own = [name in names for name in hyperprior.guesses]
    ones = np.hstack(
        [hyperprior.spreads[k] * prior.learned[k].indicator(prior.space) for k in names]
    )
    T = point.tangent(ones)
    information, absorbed = information_of(T, point, covariance)
    root = np.linalg.inv(np.linalg.cholesky(information + np.diag(curvatures[own])))
    score = root @ (T.T @ point.residual_at(errors) - slopes[own])
    levels = target.constrain(ones - absorbed) @ root.T
    cost -= score @ score / 2 + np.log(root.diagonal()).sum()
    return _Fit(step + levels @ score, levels, cost)
