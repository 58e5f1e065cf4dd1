"""The posterior's mode, and the Gaussian about it."""

from dataclasses import dataclass

import numpy as np

from .checks import curvature_checks
from .error_bars import gauss_newton_error_bars
from .method import ErrorBars, Outcome, require_at_least
from .newton import find_mode
from .run import Run
from .target import Target


@dataclass(frozen=True, kw_only=True)
class MAP:
    """The most probable field, by inexact Gauss-Newton steps. It gives no error bars.

    tolerance: stop when a step is this fraction of the way from the prior's mean.
    """

    max_iterations: int = 100
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        require_at_least(self, max_iterations=1, tolerance=0)

    def fit(self, target: Target, run: Run) -> Outcome:
        mode = find_mode(target, run, self.max_iterations, self.tolerance)
        unknown = np.full_like(mode.mean, np.nan)
        bars = ErrorBars(unknown, unknown, np.empty((len(unknown), 0)), "none: the mode alone")
        point = target.updated(mode.learned).at(mode.mean)
        return Outcome(point, bars, run.stages["mode"].converged, mode.intervals)


@dataclass(frozen=True, kw_only=True)
class Laplace:
    """The Gaussian at the mode with the precision Q + JᵀJ. For a linear model it is exact.

    tolerance: stop when a step is this fraction of the way from the prior's mean.
    samples: how many the result keeps. Where no exact std is affordable, it comes from them. The
        default is 200, and 96 above 100,000 unknowns.
    """

    max_iterations: int = 100
    tolerance: float = 1e-3
    samples: int | None = None

    def __post_init__(self) -> None:
        require_at_least(self, max_iterations=1, tolerance=0, samples=8)

    def fit(self, target: Target, run: Run) -> Outcome:
        mode = MAP(max_iterations=self.max_iterations, tolerance=self.tolerance).fit(target, run)
        bars, covariance = gauss_newton_error_bars(mode.point, run, self.samples)
        checks = curvature_checks(mode.point, mode.point.gradient, covariance, bars)
        return Outcome(mode.point, bars, mode.converged, mode.intervals, checks)
