"""The posterior's mode, and the Gaussian about it."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

from ...models.likelihood import Likelihood
from ...priors.base.non_gaussian import AnyPrior
from ...priors.base.protocol import Prior
from ..checks.checks import curvature_checks
from ..core.evaluator import Evaluator
from ..core.method import ErrorBars, Outcome, Task, require_valid
from ..core.pushforward import has_curved_prior
from ..core.run import Run
from ..core.target import Target
from ..gaussian.error_bars import gauss_newton_error_bars, sample_count
from ..mesh_free import fit as mesh_free
from .newton import gauss_newton
from .non_centred import TargetMethod
from .quasi_newton import descend


@dataclass(frozen=True, kw_only=True)
class MAP(TargetMethod):
    """The most probable field. It gives no error bars.

    optimizer: inexact "gauss-newton" steps, or "lbfgs", whose many steps cost one gradient each.
        The default is L-BFGS under a prior that is not Gaussian, where Gauss-Newton steps crawl.
    max_iterations: by default 100, or 2,000 of L-BFGS.
    tolerance: stop when a step is this fraction of the way from the prior's mean.
    """

    optimizer: Literal["gauss-newton", "lbfgs"] | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        require_valid(self, max_iterations=1, tolerance=0)

    def prepare(
        self, prior: AnyPrior, likelihood: Likelihood, evaluator: Evaluator, run: Run
    ) -> Task:
        on_mesh = partial(super().prepare, prior, likelihood, evaluator, run)
        if not mesh_free.suits(target := Target(cast(Prior, prior), likelihood, evaluator)):
            return on_mesh()
        limit, samples = self.max_iterations or 100, self._sample_count(target)

        def fit() -> Outcome:
            if "mode" in run.stages:  # a checkpoint of a run that began on the mesh
                return on_mesh().fit()
            return mesh_free.krige(target, run, limit, samples)

        return Task(target, fit)

    def _sample_count(self, target: Target) -> int:
        return 0

    def fit(self, target: Target, run: Run) -> Outcome:
        if self.optimizer == "lbfgs" or (self.optimizer is None and has_curved_prior(target)):
            mode, converged = descend(target, run, self.max_iterations or 2000, self.tolerance)
        else:
            mode = gauss_newton(target, run, self.max_iterations or 100, self.tolerance)
            converged = run.stages["mode"].converged
        point = target.updated(mode.learned).at(mode.mean)
        return Outcome(point, ErrorBars.none(len(mode.mean)), converged, mode.intervals)


@dataclass(frozen=True, kw_only=True)
class Laplace(MAP):
    """The Gaussian at the mode with the precision Q + JᵀJ. For a linear model it is exact.

    It finds the mode as `MAP` does, with the same settings.

    samples: how many the result keeps. Where no exact std is affordable, it comes from them. The
        default is 200, and 96 above 100,000 unknowns.
    """

    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_valid(self, samples=8)

    def _sample_count(self, target: Target) -> int:
        return sample_count(self.samples, target.prior.space)

    def fit(self, target: Target, run: Run) -> Outcome:
        mode = super().fit(target, run)
        bars, covariance = gauss_newton_error_bars(mode.point, run, self.samples)
        checks = curvature_checks(mode.point, mode.point.gradient, covariance, bars)
        return Outcome(mode.point, bars, mode.converged, mode.intervals, checks)
