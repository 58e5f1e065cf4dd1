"""Limited-memory BFGS on vectors that are spread over ranks, one step at a time.

The caller keeps the loop and the memory, so that both can be reported and checkpointed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .parallel import Array, Layout, Operator


class Evaluated(Protocol):
    """A cost at one vector. The gradient is asked for only where the cost has fallen."""

    @property
    def cost(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


Trial = TypeVar("Trial", bound=Evaluated)


class Memory(NamedTuple):
    """The latest steps and the changes of the gradient over them, as columns, oldest first."""

    steps: Array
    changes: Array

    @classmethod
    def empty(cls, layout: Layout) -> "Memory":
        return cls(np.empty((layout.size, 0)), np.empty((layout.size, 0)))

    def extended(self, layout: Layout, step: Array, change: Array, most: int = 20) -> "Memory":
        """With one more pair, unless the cost was not convex along the step."""
        if not layout.dot(step, change) > 0:
            return self
        pairs = zip(self, (step, change), strict=True)
        return Memory(*(np.vstack([old.T[1 - most :], new]).T for old, new in pairs))

    def direction(
        self, layout: Layout, gradient: Array, preconditioner: Operator = np.copy
    ) -> Array:
        """−Hg by the two-loop recursion. H starts as the preconditioner, scaled to the last pair.

        With no pair to go by, the direction has at most unit length in the preconditioner's norm.
        """
        S, Y = self
        if not S.shape[1]:
            downhill = -preconditioner(gradient[:, None])[:, 0]
            return downhill / math.sqrt(max(-layout.dot(downhill, gradient), 1.0))
        curvatures, q, alphas = layout.dot(S, Y), -gradient, []
        for s, y, curvature in zip(S.T[::-1], Y.T[::-1], curvatures[::-1], strict=True):
            alphas.append(layout.dot(s, q) / curvature)
            q = q - alphas[-1] * y
        r, last = preconditioner(np.column_stack([q, Y[:, -1]])).T
        r = r * (curvatures[-1] / layout.dot(last, Y[:, -1]))
        for s, y, curvature, alpha in zip(S.T, Y.T, curvatures, alphas[::-1], strict=True):
            r += (alpha - layout.dot(y, r) / curvature) * s
        return np.asarray(r)


def line_search(
    layout: Layout, along: Callable[[Array], Trial | None], start: Evaluated, direction: Array
) -> tuple[Trial, Array] | None:
    """A point that meets the weak Wolfe conditions and the step to it, or None if none is lower.

    `along(step)` evaluates the cost a step from the start. Where it cannot, it gives None.
    """
    slope = float(layout.dot(start.gradient, direction))
    length, short, long, best = 1.0, 0.0, math.inf, None
    for _ in range(25):
        trial = along(length * direction)
        rise = math.inf if trial is None else trial.cost - start.cost
        if trial is not None and rise <= 1e-4 * length * slope:
            best, short = (trial, length * direction), length
            if layout.dot(trial.gradient, direction) >= 0.9 * slope:
                break
            length = min(4 * length, (short + long) / 2)
        elif short:
            long, length = length, (short + length) / 2
        else:  # to the least of the parabola through what is known, within bounds
            share = -slope * length / (2 * (rise - slope * length)) if rise < math.inf else 0.0
            long, length = length, length * min(max(share, 0.1), 0.5)
    return best
