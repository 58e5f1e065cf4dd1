"""The lines of a scan's rays, and how they move with the axis of rotation."""

from functools import lru_cache

import numpy as np
from scipy import sparse

import fespde
from fespde import Array

from .chords import Cells

_KNOTS_PER_NODE = 4


def offsets_of(data: fespde.Observations, axis_shift: float) -> Array:
    """Of the rays, from an axis that lies so far along the detector from where it was said to."""
    slant = np.radians(data.views - data.columns["angle"])
    return np.asarray(data.columns["offset"] - axis_shift * np.cos(slant))


class Rays:
    """The matrix of all the sets' line integrals, for any shift of the axis."""

    def __init__(
        self, space: fespde.FieldSpace, centre: Array, sets: list[fespde.Observations]
    ) -> None:
        self._cells, self._sets = Cells(space, centre), sets
        self._angles = np.concatenate([[], *(each.columns["angle"] for each in sets)])
        self._step = np.sqrt(space.volume / space.unknowns) / _KNOTS_PER_NODE
        self._knot = lru_cache(maxsize=4)(lambda k: self.matrix(k * self._step))

    def matrix(self, axis_shift: float) -> sparse.csr_array:
        offsets = np.concatenate([[], *(offsets_of(each, axis_shift) for each in self._sets)])
        return self._cells.integrals(self._angles, offsets)

    def spline(self, axis_shift: float) -> tuple[list[sparse.csr_array], Array, Array]:
        """Three matrices, their weights at this shift, and the weights' derivatives.

        The exact integral has a kink wherever a ray runs along the cells' sides. A quadratic
        B-spline has none, and blurs every shift alike: by an eighth of the nodes' spacing.
        """
        nearest = round(axis_shift / self._step)
        t = axis_shift / self._step - nearest
        weights = np.array([(t - 0.5) ** 2 / 2, 0.75 - t**2, (t + 0.5) ** 2 / 2])
        slopes = np.array([t - 0.5, -2 * t, t + 0.5]) / self._step
        return [self._knot(nearest + k) for k in (-1, 0, 1)], weights, slopes
