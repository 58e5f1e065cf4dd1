"""The default method for deep priors."""

from dataclasses import dataclass

from ...errors import InputError
from ...priors.base.non_gaussian import Layered
from ...priors.layered.deep import Deep
from ..checks.checks import curvature_checks
from ..core.method import Outcome, require_at_least
from ..core.run import Run
from ..core.target import Target
from ..gaussian.covariance import Covariance
from ..gaussian.error_bars import gauss_newton_error_bars
from .density import Density
from .fits import solve_error, top_layer
from .search import STAGE, Searcher


@dataclass(frozen=True, kw_only=True)
class MarginalLaplace:
    """The most probable hidden layers with the field integrated out, and the Gaussian given those.

    tolerance: stop when steps gain less than this fraction of the hidden layers' own cost.
    samples: how many the result keeps. The default is 200, and 64 where each takes an iterative
        solve. The std then comes from them.
    """

    max_iterations: int = 200
    tolerance: float = 1e-2
    samples: int | None = None

    def __post_init__(self) -> None:
        require_at_least(self, max_iterations=1, tolerance=0, samples=8)

    def fit_layers(self, prior: Layered, target: Target, run: Run) -> Outcome:
        if not isinstance(prior, Deep):
            raise InputError(
                f'the method "marginal-laplace" needs the prior Deep, not {type(prior).__name__}.'
                ' Choose "layer-mcmc".'
            )
        searcher = Searcher(Density(prior, target), run, self.tolerance)
        point, preconditioner = searcher.search(self.max_iterations)
        samples, covariance = self.samples, None
        if preconditioner:
            samples, covariance = (
                samples or 64,
                Covariance(point, preconditioner, solve_error(point)),
            )
        bars, covariance = gauss_newton_error_bars(point, run, samples, covariance)
        checks = curvature_checks(point, point.gradient, covariance, bars)
        fields = top_layer(point).fields
        return Outcome(point, bars, run.stages[STAGE].converged, checks=checks, fields=fields)
