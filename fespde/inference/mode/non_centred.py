"""A method for Gaussian priors on the latent vector of a prior that is a function of one."""

from dataclasses import replace
from typing import cast

import numpy as np

from ...errors import SolveError
from ...linalg.parallel import Array
from ...priors.base.non_gaussian import Layered, NonCentred, Saturating, Transformed
from ...priors.base.protocol import Prior, fluctuations
from ..checks.checks import resolution_checks
from ..checks.residuals import fit_checks
from ..core.method import ErrorBars, Method, Outcome
from ..core.posterior import Check
from ..core.pushforward import Composed, composed, field_target
from ..core.run import Run
from ..core.target import Target
from ..learning.guess import first_guess
from .newton import gauss_newton

TRIED = 16  # samples whose fit to the data is checked
LOOSE = 3.0  # times the noise


def latent_target(prior: NonCentred, target: Target) -> Target:
    """`target`, which is the field's, as a function of the prior's latent vector."""
    evaluator = replace(target.evaluator, model=Composed(prior, target.evaluator.model))
    return Target(cast(Prior, prior.latent), target.likelihood, evaluator)


def top_layer_target(prior: Layered, target: Target, run: Run) -> tuple[Layered, Target]:
    """The prior with its first guesses made, and the target with the hidden layers at zero."""
    target = first_guess(replace(target, prior=prior.given(prior.hidden.mean)), run.rng("guess"))
    prior = prior.updated(target.learned)
    return prior, replace(target, prior=prior.given(prior.hidden.mean), held=False)


def fit_latent(method: Method, prior: NonCentred, target: Target, run: Run) -> Outcome:
    """Fit the latent vector, and give the outcome as the field's."""
    intervals, checks = {}, []
    if isinstance(prior, Layered) and prior.learned:
        # These values lie inside the transform, where the latent vector's evidence cannot see them.
        prior, top = top_layer_target(prior, field_target(target), run)
        mode = gauss_newton(top, run, 100, 1e-2, "top layer", {"mean": prior.space})
        prior, intervals = prior.updated(mode.learned), mode.intervals
        target = latent_target(prior, top.updated(mode.learned))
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
        unknown = np.full_like(at.values, np.nan)
        bars = ErrorBars(unknown, unknown, np.empty((len(unknown), 0)), bars.description)
        point = target.at(at.values)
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
    def misfit(field: Array) -> float:
        try:
            return target.at(field).misfit
        except SolveError:
            return np.inf

    typical = float(np.median([misfit(x) for x in samples.T]))
    message = f"A typical sample misses the data by {typical:.2g} times the noise (rms)."
    if not (passed := typical < LOOSE * max(best, 1.0)):
        message += (
            " A Gaussian cannot tell where else an interface might lie, so the std and the phases'"
            ' probabilities are rough. For better ones, use the method "mcmc".'
        )
    return Check("Gaussian shape", passed, message, typical)
