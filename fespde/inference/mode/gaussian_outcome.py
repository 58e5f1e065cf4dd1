"""A Gaussian about a point: its error bars, their checks, and the learned values' share in them."""

from ...linalg.parallel import Array
from ..checks.checks import curvature_checks
from ..core.method import ErrorBars, Outcome
from ..core.run import Run
from ..core.target import Point
from ..gaussian.covariance import Covariance
from ..learning.hyperprior import Hyperprior
from ..learning.integration import integrated


def gaussian_outcome(
    point: Point,
    gradient: Array,
    covariance: Covariance,
    bars: ErrorBars,
    hyperprior: Hyperprior | None,
    run: Run,
) -> Outcome:
    """`gradient` is of the method's objective. Without `hyperprior` the values count as known."""
    checks, held_out = curvature_checks(point, gradient, covariance, bars)
    if hyperprior:
        shift, widened = integrated(point, covariance, bars, hyperprior, run)
        if widened is not bars and point.target.gaussian:
            point = point.target.at(point.field + shift)
        bars = widened
    return Outcome(point, bars, True, checks=checks, held_out=held_out)
