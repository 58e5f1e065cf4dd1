"""The part of a mesh that matters, where a model says that the rest only pads it."""

from collections.abc import Mapping

import numpy as np

from ...linalg.parallel import Array


def window_of(model: object) -> Array | None:
    """A row (low, high) for each axis. A slice holds no nodes, and so is no window."""
    if not isinstance(window := getattr(model, "window", None), Mapping):
        return None
    box = np.array([*window.values()], float)
    return box if box.shape[1:] == (2,) and np.ptp(box, axis=1).all() else None


def within(box: Array | None, points: Array) -> Array:
    """1 for each point in the window, and 0 for the others."""
    if box is None or len(box) != points.shape[1]:
        return np.ones(len(points))
    return np.asarray(np.all((box[:, 0] <= points) & (points <= box[:, 1]), axis=1), float)
