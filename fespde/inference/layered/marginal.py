"""The default method for deep priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.parallel import Array, Operator
from ...models.protocol import Model
from ...priors.base.non_gaussian import AnyPrior, Layered
from ...priors.layered.deep import Deep
from ..checks.checks import curvature_checks
from ..core.method import Outcome, require_valid
from ..core.run import Run
from ..core.target import Point, Target
from ..gaussian.covariance import Covariance, invert
from ..gaussian.error_bars import gauss_newton_error_bars
from ..gaussian.mixture import Component, mixed
from ..learning.evidence import evidence
from .density import Density
from .fits import solve_error, top_layer
from .method import LayerMethod
from .search import STAGE, Searcher

PAIRS = 4  # of opposite draws of the hidden layer


@dataclass(frozen=True, kw_only=True)
class MarginalLaplace(LayerMethod):
    """The most probable hidden layers with the field integrated out, and the Gaussian given those.

    tolerance: stop when steps gain less than this fraction of the hidden layers' own cost.
    samples: how many the result keeps. The default is 200, and 64 where each takes an iterative
        solve. The std then comes from them.
    integrate: False gives the error bars on the condition of the hidden layers and learned values.
    """

    max_iterations: int = 200
    tolerance: float = 1e-2
    samples: int | None = None
    integrate: bool = True

    def __post_init__(self) -> None:
        require_valid(self, max_iterations=1, tolerance=0, samples=8)

    @classmethod
    def refusal(cls, prior: AnyPrior, model: Model) -> str:
        other = f'needs the prior Deep, not {type(prior).__name__}. Choose "layer-mcmc".'
        return super().refusal(prior, model) or ("" if isinstance(prior, Deep) else other)

    def fit_layers(self, prior: Layered, target: Target, run: Run) -> Outcome:
        assert isinstance(prior, Deep)
        density = Density(prior, target)
        point, model, trial, tightness = Searcher(density, run, self.tolerance).search(
            self.max_iterations
        )
        iterative = model.form == "iterative"

        def iterated(at: Point, guide: Operator) -> Covariance:
            return Covariance(at.linearised(), guide, solve_error(at))

        known = iterated(point, trial.fit.preconditioner) if iterative else None
        samples = self.samples or (64 if iterative else None)
        bars, covariance = gauss_newton_error_bars(point, run, samples, known)
        checks, held_out = curvature_checks(point, point.gradient, covariance, bars)

        def component(i: int, rng: np.random.Generator) -> Component:
            sign = 1 if i % 2 else -1
            values = {**trial.values, **moved(sign * steps[:, i // 2])}
            top = density.layer_at(trial, sign * changes[:, i // 2], values)
            at = held.under(replace(point.target.updated(values), prior=top))
            inverse = (
                iterated(at, model.preconditioner(at))
                if iterative
                else invert(at.linearised(), rng)
            )
            step = -inverse.solve(at.gradient[:, None])
            return Component(0.5 / PAIRS, step[:, 0], inverse, step[:, :0])

        if self.integrate:
            with run.costs.timed("error_bars"):
                held = point.holding_rows() if model.form == "data space" else point
                changes = density.doubts(trial, tightness, run.rng("doubts"), PAIRS)
                moved, steps = _doubts_about_values(
                    point.under(trial.point.target), covariance, density, run
                )
                bars = mixed(point, bars, component, 2 * PAIRS, "the hidden layer", run, False)[1]
        converged, fields = run.stages[STAGE].converged, top_layer(point).fields
        return Outcome(point, bars, converged, checks=checks, fields=fields, held_out=held_out)


def _doubts_about_values(
    point: Point, covariance: Covariance, density: Density, run: Run
) -> tuple[Callable[[Array], dict[str, float]], Array]:
    """What turns a step into the top layer's std and mean and the noise, and draws of steps."""
    if not (names := point.target.learned) or covariance.error:
        return lambda step: {}, np.zeros((0, PAIRS))
    guesses = {name: density.hyperprior.guesses[name] for name in names}
    found = evidence(
        point, covariance, replace(density.hyperprior, guesses=guesses), run.rng("evidence")
    ).seen()
    root = np.linalg.cholesky(np.linalg.inv(found.information))
    return found.moved, root @ run.rng("values").normal(size=(len(root), PAIRS))
