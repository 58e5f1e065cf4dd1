"""What the searches for the mode share: their state, and learning by marginal likelihood."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

from ...linalg.parallel import Array
from ...priors.base.protocol import fluctuations
from ..core.run import Run
from ..core.target import Point, Target
from ..gaussian.covariance import Covariance, invert
from ..gaussian.stand_in import DRAWS, needs_stand_in, with_stand_in
from ..learning.evidence import evidence


@dataclass(frozen=True, eq=False)
class Mode:
    mean: Array
    learned: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    last_step: list[float] = field(default_factory=list)
    forcing: float = 0.3


State = TypeVar("State", bound=Mode)


def rough(point: Point, run: Run) -> Point:
    if not needs_stand_in(point):
        return point
    return with_stand_in(point, fluctuations(point.target.prior, run.rng("stand-in"), DRAWS))


def learning_step(
    point: Point, state: State, first: Target, run: Run
) -> tuple[Point, State, bool, Covariance]:
    """The point and the state with better learned values, whether the old had settled, and Σ.

    `first` holds the first guesses, about which the hyperpriors lie.
    """
    covariance = invert(rough(point, run), run.rng("basis"))
    if covariance.point is not point:
        covariance = covariance.preconditioning(point)
    # The same probes in every iteration, so that there is a point to converge to.
    learning = evidence(covariance, first.learned, run.rng("evidence"))
    change = learning.step()
    if state.last_step and change @ learning.information @ state.last_step < 0:
        change /= 2  # the last step overshot
    point = point.under(point.target.updated(learning.moved(change)))
    learned, intervals = point.target.learned, learning.intervals()
    state = replace(state, learned=learned, intervals=intervals, last_step=change.tolist())
    return point, state, learning.distance < 0.05, covariance
