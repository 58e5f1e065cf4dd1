"""How far to go along a direction."""

import math
from collections.abc import Callable
from typing import TypeVar

from ..errors import SolveError

Trial = TypeVar("Trial")


def line_search(
    trial_at: Callable[[float], Trial],
    rise: Callable[[Trial, float], float],
    slope: float = 0.0,
    *,
    tries: int = 20,
    sufficient: float = 1e-4,
    least: float = 0.5,
    steep: Callable[[Trial], bool] | None = None,
) -> tuple[Trial, float] | None:
    """A trial whose cost has fallen by Armijo's rule, and its length. None if there is none.

    trial_at(length): evaluates the cost, or raises SolveError. The first length is 1.
    rise(trial, length): the cost's change since length 0, where its derivative is `slope`.
    least: a step that fails shrinks to between this share and a half, as a parabola suggests.
    steep(trial): whether the cost still falls so fast that the step should grow (Wolfe's rule).
    """
    length, short, long, best = 1.0, 0.0, math.inf, None
    for _ in range(tries):
        try:
            trial = trial_at(length)
            change = rise(trial, length)
        except SolveError:
            change = math.inf
        if change <= sufficient * length * slope:
            best, short = (trial, length), length
            if steep is None or not steep(trial):
                break
            length = min(4 * length, (short + long) / 2)
        elif short:
            long, length = length, (short + length) / 2
        else:
            excess = change - slope * length
            share = -slope * length / (2 * excess) if 0 < excess < math.inf else 0.0
            long, length = length, length * min(max(share, least), 0.5)
    return best
