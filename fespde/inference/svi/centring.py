"""The variational mean under the Gauss-Newton covariance, in the place of q's own.

The mean of a Gaussian q makes the cost's gradient vanish on average: ∇cost(μ) + tilt = 0, where
the tilt is the gradient's average over q less its value at μ.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import SolveError
from ...linalg.krylov import conjugate_gradients
from ...linalg.low_rank import LowRank
from ...linalg.parallel import Array, Operator
from ...priors.base.protocol import fluctuations
from ..core.target import Point
from ..gaussian.covariance import MOST_RANK, Covariance, LowRankCovariance, invert

UNINFORMED_SAMPLES = 32
REACH = 0.1  # of the finite differences, in stds


def recentre(point: Point, tilt: Array, q_covariance: Operator, rng: np.random.Generator) -> Point:
    """One last Gauss-Newton step from q's mean.

    It is not repeated: a tilt belongs to its point, and misleads along a curved valley.
    """
    target = point.target
    if len(point.residual) <= MOST_RANK or target.evaluator.model.linear:
        covariance = invert(point.linearised(), rng)
        step = covariance.solve((point.gradient + best_tilt(point, covariance, tilt, rng))[:, None])
    else:
        # Only q's own tilt is at hand. With it, an exact solve moves the mean far along directions
        # that the data hardly see, perhaps by the tilt's noise. Truncated CG leaves those alone.
        load = (point.gradient + tilt)[:, None]
        solution = conjugate_gradients(target.layout, point.hessian, q_covariance, load, 60, 0.01)
        step = solution.vectors
    try:
        moved = target.at(point.field - target.constrain(step[:, 0]))
    except SolveError:
        return point
    # A mean fits about as well as a sample does. If it fits worse, the expansion has failed.
    return moved if moved.cost < point.cost + len(point.residual) else point


def best_tilt(
    point: Point, covariance: Covariance, fallback: Array, rng: np.random.Generator
) -> Array:
    """q's own tilt is the `fallback`: for too many informed directions, or a model that fails."""
    if point.target.evaluator.model.linear:
        return np.zeros_like(fallback)
    if isinstance(covariance, LowRankCovariance):
        with suppress(SolveError):
            return _second_order_tilt(point, covariance.update, rng)
    return fallback


def _second_order_tilt(point: Point, update: LowRank, rng: np.random.Generator) -> Array:
    """½ Σᵢ ∇³cost[sᵢ, sᵢ] over the columns sᵢ of a square root of Σ.

    Plain samples would drown it in cross terms between informed and uninformed directions. So
    each informed direction is taken by itself, and only the rest is sampled. As in Gauss-Newton,
    terms with the residual are left out: the data are replaced by the prediction.
    """
    target = replace(point.target, accuracy=1e-5)
    exact, W = target.at(point.field).values, point.weights
    update = update.above(0.01)
    columns = update.reduction / np.sqrt(update.eigenvalues)
    rest = fluctuations(target.prior, rng, UNINFORMED_SAMPLES)
    along = target.layout.gram(columns, target.prior.precision(rest))
    rest -= columns @ ((1 + update.eigenvalues[:, None]) * along)
    columns = np.hstack([columns, target.constrain(rest) / np.sqrt(UNINFORMED_SAMPLES)])

    tilt = np.zeros_like(point.field)
    for start in range(0, columns.shape[1], 8):
        steps = REACH * columns[:, start : start + 8]
        fields = point.field[:, None] + np.hstack([steps, -steps])
        _, gradients = target.misfit_gradients(fields, lambda values: W.T @ (W @ (values - exact)))
        tilt += gradients.sum(axis=1) / (2 * REACH**2)
    return tilt
