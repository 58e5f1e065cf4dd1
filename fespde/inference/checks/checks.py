"""How far to trust a result, in plain words."""

from dataclasses import replace

import numpy as np

from ...fem.space import FieldSpace
from ...linalg.matrices import multiply
from ...linalg.parallel import Array
from ...priors.base.protocol import Prior, fluctuations
from ..core.method import ErrorBars, Outcome
from ..core.posterior import Check
from ..core.run import Run
from ..core.target import Point
from ..gaussian.covariance import MOST_RANK, PROBES, Covariance
from . import residuals
from .importance import pareto_checks
from .unseen import unseen_checks

STATIONARY = 0.5  # stds
LITTLE = 0.9  # of the prior's std


def checked(outcome: Outcome, run: Run) -> Outcome:
    """Add the checks that serve every method. The method's own replace those of the same name."""
    point, prior = outcome.point, outcome.point.target.prior
    with run.costs.timed("checks"):
        draws = fluctuations(prior, run.rng("checks"), 4)
        checks = [
            _convergence(outcome.converged, run),
            _failed_solves(int(run.costs.failed_solves)),
            *residuals.fit_checks(point),
            *unseen_checks(point, draws),
        ]
        if outcome.error_bars.deviations.shape[1]:
            checks.append(_information(prior.space, outcome.error_bars))
        checks += resolution_checks(prior, run, draws)
    return replace(outcome, checks=tuple({c.name: c for c in (*checks, *outcome.checks)}.values()))


def resolution_checks(prior: Prior, run: Run, draws: Array | None = None) -> list[Check]:
    if not hasattr(prior, "smoothness"):  # the others have no range that a mesh could resolve
        return []
    draws = fluctuations(prior, run.rng("checks"), 4) if draws is None else draws
    return [_resolution(prior.space, draws)]


def uncalibrated() -> Check:
    message = "The error bars are the variational family's own, and are likely too small."
    return Check("calibration", False, f"{message} Leave calibrate on to correct them.")


def curvature_checks(
    point: Point, gradient: Array, covariance: Covariance, bars: ErrorBars
) -> list[Check]:
    """The checks that need Σ. `gradient` is that of the method's own objective."""
    space = point.target.prior.space
    solved = covariance.converged
    step = point.target.constrain(covariance.solve(gradient[:, None]))[:, 0]
    distance = float(np.sqrt(space.average(step**2) / space.average(bars.std**2)))
    checks = [_stationarity(distance), _error_bar_solves(solved)]
    if distance < STATIONARY and not covariance.error and len(point.residual) <= MOST_RANK:
        rng = np.random.default_rng(0)
        repeats = range(residuals.PROBES // PROBES)
        variance = np.mean([covariance.expectations(rng)[1] for _ in repeats], axis=0)
        residual = point.residual + point.tangent(covariance.solve(point.gradient[:, None]))[:, 0]
        checks += residuals.fit_checks(point, (residual, variance))
        checks += pareto_checks(point, bars.deviations, float(np.sum(1 - variance)))
    return checks


def _convergence(converged: bool, run: Run) -> Check:
    if converged:
        return Check("convergence", True, "The method converged.")
    stopped = [stage.iterations for stage in run.stages.values() if not stage.converged]
    after = f" within {stopped[-1]:,} iteration{'s' * (stopped[-1] != 1)}" if stopped else ""
    message = f"The method has not converged{after}, so the result is provisional."
    return Check("convergence", False, f"{message} Raise max_iterations.")


def _failed_solves(count: int) -> Check:
    if not count:
        return Check("failed_solves", True, "The model was solved at every field tried.", 0)
    message = (
        f"The model could not be solved at {count:,} of the fields tried, and the method backed off"
        " from them. A few do no harm if the other checks pass. If there are many, narrow the prior"
        " or make the model's solver more robust."
    )
    return Check("failed_solves", False, message, count)


def _stationarity(distance: float) -> Check:
    message = f"One more full step would move the mean by {distance:.2g} std (rms)."
    if not (passed := distance < STATIONARY):
        message += (
            " It is not yet at the optimum: raise max_iterations, or lower the tolerance. Where the"
            " data cannot see some directions, most of the distance may lie along those."
        )
    return Check("stationarity", passed, message, distance)


def _error_bar_solves(converged: bool) -> Check:
    message = "The linear solves behind the error bars converged."
    if not converged:
        message = (
            "The linear solves behind the error bars did not converge, so the std is likely too"
            " large. The data are very precise for this prior: check the noise, or thin them out."
        )
    return Check("error bars", converged, message)


def _information(space: FieldSpace, bars: ErrorBars) -> Check:
    removed = float(1 - space.average(bars.std**2) / space.average(bars.prior_std**2))
    ratio = bars.std / bars.prior_std
    ratios, points = space.layout.gather(ratio), space.layout.gather(space.points)
    # A few local measurements move no average, but they do narrow the std where they are.
    if removed < 0.02 and ratios.min() > LITTLE - 5 * bars.std_error:
        message = (
            "The data told next to nothing: the error bars are the prior's. Check that the noise is"
            " in the measurements' units, and that the prior's std is not too small."
        )
        return Check("information", False, message, removed)
    message = f"The data remove {max(removed, 0):.0%} of the prior's variance."
    if (share := space.average((ratio > LITTLE).astype(float))) >= 0.01:
        message += (
            f" In {share:.0%} of the domain they narrow the std by less than {1 - LITTLE:.0%}."
        )
    message += f" They tell least near {residuals.place(points[ratios.argmax()])}."
    return Check("information", True, message, removed)


def _resolution(space: FieldSpace, draws: Array) -> Check:
    """A row of the Laplacian, over its diagonal, is a node less the average of its neighbours."""
    K = space.laplacian
    neighbours = draws - multiply(K, draws) / K.getDiagonal().array_r[:, None]
    correlation = float(space.average(draws * neighbours).sum() / space.average(draws**2).sum())
    message = f"Under the prior, neighbouring nodes have a correlation of about {correlation:.2f}."
    if not (passed := correlation > 0.5):
        message += (
            " The mesh is too coarse for the prior's range, so the result depends on the mesh."
            " Refine it until the range spans five cells or more."
        )
    return Check("mesh", passed, message, correlation)
