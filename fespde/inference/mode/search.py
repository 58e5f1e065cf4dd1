"""The whole search for the mode: the optimiser that suits, and the tails that the data call for."""

from typing import Literal, NamedTuple

from ..core.pushforward import has_curved_prior
from ..core.run import Run
from ..core.target import Point, Target
from ..gaussian.covariance import MOST_RANK, Covariance, factorised, invert
from ..learning.hyperprior import Hyperprior
from ..learning.tails import HEAVY, undecided, with_heavy_tails
from .newton import gauss_newton
from .quasi_newton import descend

Optimizer = Literal["gauss-newton", "lbfgs"]
MOST_LEFT_OUT = 100_000  # readings; with more, each has little hold on the field


class Found(NamedTuple):
    """`point` is at the mode, under the values that were learned. Σ there may be `known`."""

    point: Point
    hyperprior: Hyperprior
    intervals: dict[str, tuple[float, float]]
    converged: bool
    known: Covariance | None = None


def find_mode(
    target: Target,
    run: Run,
    tolerance: float,
    optimizer: Optimizer | None = None,
    limit: int | None = None,
    stage: str = "mode",
) -> Found:
    hyperprior = Hyperprior.about(target, run.rng("values"))
    if optimizer == "lbfgs" or (optimizer is None and has_curved_prior(target)):
        mode, converged = descend(target, hyperprior, run, limit or 2000, tolerance, stage)
    else:
        mode = gauss_newton(target, hyperprior, run, limit or 100, tolerance, stage)
        converged = run.stages[stage].converged
    point, covariance = target.updated(mode.learned).at(mode.mean), None
    # Under a prior with edges, a reading that surprises the tangent may only be on one.
    if undecided(target) and not has_curved_prior(target) and not stage.endswith(HEAVY):
        if len(point.values) <= MOST_RANK:
            covariance = invert(point.linearised(), run.rng("error bars"))
        elif len(point.values) <= MOST_LEFT_OUT:
            covariance = factorised(point.linearised())
        if heavy := with_heavy_tails(target, point, covariance, run):
            return find_mode(heavy, run, tolerance, optimizer, limit, stage + HEAVY)
    return Found(point, hyperprior, mode.intervals, converged, covariance)
