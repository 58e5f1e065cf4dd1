"""The default method for deep priors."""

from dataclasses import dataclass

from ...models.protocol import Model
from ...priors.base.non_gaussian import AnyPrior, Layered
from ...priors.layered.deep import Deep
from ..checks.checks import curvature_checks
from ..core.method import Outcome, require_valid
from ..core.run import Run
from ..core.target import Target
from ..gaussian.covariance import Covariance
from ..gaussian.error_bars import gauss_newton_error_bars
from .density import Density
from .fits import solve_error, top_layer
from .method import LayerMethod
from .search import STAGE, Searcher


@dataclass(frozen=True, kw_only=True)
class MarginalLaplace(LayerMethod):
    """The most probable hidden layers with the field integrated out, and the Gaussian given those.

    tolerance: stop when steps gain less than this fraction of the hidden layers' own cost.
    samples: how many the result keeps. The default is 200, and 64 where each takes an iterative
        solve. The std then comes from them.
    """

    max_iterations: int = 200
    tolerance: float = 1e-2
    samples: int | None = None

    def __post_init__(self) -> None:
        require_valid(self, max_iterations=1, tolerance=0, samples=8)

    @classmethod
    def refusal(cls, prior: AnyPrior, model: Model) -> str:
        other = f'needs the prior Deep, not {type(prior).__name__}. Choose "layer-mcmc".'
        return super().refusal(prior, model) or ("" if isinstance(prior, Deep) else other)

    def fit_layers(self, prior: Layered, target: Target, run: Run) -> Outcome:
        assert isinstance(prior, Deep)
        searcher = Searcher(Density(prior, target), run, self.tolerance)
        point, guide = searcher.search(self.max_iterations)
        iterative = Covariance(point.linearised(), guide, solve_error(point)) if guide else None
        samples = self.samples or (64 if guide else None)
        bars, covariance = gauss_newton_error_bars(point, run, samples, iterative)
        checks = curvature_checks(point, point.gradient, covariance, bars)
        fields = top_layer(point).fields
        return Outcome(point, bars, run.stages[STAGE].converged, checks=checks, fields=fields)
