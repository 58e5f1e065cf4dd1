"""Methods that fit an unknown with a Gaussian prior: the field, or a latent vector behind it."""

from abc import abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np

from ...linalg.parallel import Array
from ...models.likelihood import Likelihood
from ...priors.base.non_gaussian import AnyPrior, Layered, NonCentred, Saturating, Transformed
from ...priors.base.protocol import Prior, fluctuations
from ..checks.checks import resolution_checks
from ..checks.residuals import fit_checks
from ..core.evaluator import Evaluator
from ..core.method import ErrorBars, Method, Outcome, Task
from ..core.posterior import Check
from ..core.pushforward import Composed, composed, field_target
from ..core.run import Run
from ..core.target import Target
from ..learning.guess import first_guess
from .newton import gauss_newton

TRIED = 16  # samples whose fit to the data is checked
LOOSE = 3.0  # times the noise


class TargetMethod(Method):
    @abstractmethod
    def fit(self, target: Target, run: Run) -> Outcome: ...

    def prepare(
        self, prior: AnyPrior, likelihood: Likelihood, evaluator: Evaluator, run: Run
    ) -> Task:
        if not isinstance(prior, NonCentred):
            target = first_guess(prior, likelihood, evaluator, run.rng("guess"))
            return Task(prior.space, lambda: self.fit(target, run))
        latent, through = _latent(prior, evaluator)
        target = first_guess(latent, likelihood, through, run.rng("guess"))
        return Task(latent.space, lambda: _fit_latent(self, prior, target, run))


def _latent(prior: NonCentred, evaluator: Evaluator) -> tuple[Prior, Evaluator]:
    """The latent vector's prior, and the model as a function of that vector."""
    return cast(Prior, prior.latent), replace(evaluator, model=Composed(prior, evaluator.model))


def top_layer_target(
    prior: Layered, likelihood: Likelihood, evaluator: Evaluator, run: Run
) -> tuple[Layered, Target]:
    """The prior with its first guesses made, and the target with the hidden layers at zero."""
    top = prior.given(prior.hidden.mean)
    target = first_guess(top, likelihood, evaluator, run.rng("guess"), anchor=False)
    return prior.updated(target.learned), target


def _fit_latent(method: TargetMethod, prior: NonCentred, target: Target, run: Run) -> Outcome:
    """Fit the latent vector, and give the outcome as the field's."""
    intervals, checks = {}, []
    if isinstance(prior, Layered) and prior.learned:
        # These values lie inside the transform, where the latent vector's evidence cannot see them.
        evaluator = field_target(target).evaluator
        prior, top = top_layer_target(prior, target.likelihood, evaluator, run)
        mode = gauss_newton(top, run, 100, 1e-2, "top layer", {"mean": prior.space})
        prior, intervals = prior.updated(mode.learned), mode.intervals
        latent, through = _latent(prior, evaluator)
        target = Target(latent, top.likelihood.updated(mode.learned), through)
        if not run.stages["top layer"].converged:
            checks.append(Check("learning", False, "The learned values did not settle. Give them."))

    run.field_of = lambda latent: prior.transform(latent).values
    outcome = method.fit(target, run)
    if composed(outcome.point.target):
        outcome = _pushed_gaussian(prior, outcome, run)
    checks += resolution_checks(target.prior.updated(outcome.point.target.learned), run)
    return replace(
        outcome, intervals={**intervals, **outcome.intervals}, checks=[*checks, *outcome.checks]
    )


def _pushed_gaussian(prior: NonCentred, outcome: Outcome, run: Run) -> Outcome:
    """The field's moments and samples under a Gaussian for the latent vector, or at its mode."""
    latent, bars = outcome.point, outcome.error_bars
    target, at = field_target(latent.target), prior.transform(latent.field)
    checks = [*fit_checks(latent), *outcome.checks]
    if not (count := bars.deviations.shape[1]):
        point, bars = target.at(at.values), ErrorBars.none(len(at.values))
        return replace(outcome, point=point, error_bars=bars, checks=checks, fields=at.fields)

    with run.costs.timed("error_bars"):
        pairs, fields = _either_side(at, bars.deviations)
        mean, samples = pairs.mean(axis=1), pairs[:, :count]
        prior_std = fluctuations(target.prior, run.rng("prior std"), count).std(axis=1)
    if isinstance(at, Saturating):
        # These replace the method's own, which extrapolate along the tangent.
        checks += [*fit_checks(latent), _sample_fit(target, samples[:, :TRIED], latent.misfit)]
    description = f"{count} samples of the prior's latent vector, with {bars.description}"
    error = (2 * count) ** -0.5
    bars = ErrorBars(pairs.std(axis=1), prior_std, samples - mean[:, None], description, error)
    point = replace(target.at(mean), values=latent.values)
    return replace(outcome, point=point, error_bars=bars, checks=checks, fields=fields)


def _either_side(at: Transformed, deviations: Array) -> tuple[Array, dict[str, Array]]:
    """The Gaussian was fitted to T's tangent. Through T itself its samples would miss the data."""
    if isinstance(at, Saturating):
        pairs, fields = at.either_side(deviations)
        return pairs, dict(fields)
    changes = at.tangent(deviations)
    return at.values[:, None] + np.hstack([changes, -changes]), dict(at.fields)


def _sample_fit(target: Target, samples: Array, best: float) -> Check:
    residuals = [target.likelihood.residual(values) for values in target.predictions(samples).T]
    typical = float(np.median(np.sqrt(np.mean(np.square(residuals), axis=1))))
    message = f"A typical sample misses the data by {typical:.2g} times the noise (rms)."
    if not (passed := typical < LOOSE * max(best, 1.0)):
        message += (
            " A Gaussian cannot tell where else an interface might lie, so the std and the phases'"
            ' probabilities are rough. For better ones, use the method "mcmc".'
        )
    return Check("Gaussian shape", passed, message, typical)
