"""Limited-memory BFGS on vectors that are spread over ranks, one step at a time.

The caller keeps the loop and the memory, so that both can be reported and checkpointed.
"""

import math
from typing import NamedTuple

import numpy as np

from .parallel import Array, Layout, Operator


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
