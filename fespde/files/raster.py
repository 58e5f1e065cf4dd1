"""Fields sampled on pixels: along the interval, over the plane, or on three slices of a solid."""

import math
from dataclasses import dataclass

import numpy as np

from ..fem.probe import Probe, inside
from ..fem.space import FieldSpace
from ..linalg.parallel import Array

PIXELS = {1: 1500, 2: 400, 3: 220}
MOST_ELONGATED = 4.0


@dataclass(frozen=True, eq=False)
class View:
    """The part of the box `bounds` that spans the coordinates `axes` and holds its centre."""

    bounds: Array
    axes: list[int]

    @property
    def normal(self) -> int | None:
        """The coordinate that is constant on a slice."""
        return 3 - sum(self.axes) if len(self.bounds) == 3 else None

    @property
    def aspect(self) -> float:
        """Height over width: true to scale, unless that would leave a sliver."""
        width, height = np.ptp(self.bounds[self.axes], axis=1)
        return float(np.clip(height / width, 1 / MOST_ELONGATED, MOST_ELONGATED))

    @property
    def shape(self) -> tuple[int, ...]:
        side = PIXELS[len(self.bounds)]
        if len(self.axes) == 1:
            return (side,)
        return round(side * self.aspect**0.5), round(side / self.aspect**0.5)

    @property
    def points(self) -> Array:
        """The centres of the pixels, row by row from the bottom."""
        points = np.tile(self.bounds.mean(axis=1), (math.prod(self.shape), 1))
        fractions = np.meshgrid(*((np.arange(n) + 0.5) / n for n in self.shape[::-1]))
        for axis, fraction in zip(self.axes, fractions, strict=True):
            low, high = self.bounds[axis]
            points[:, axis] = low + (high - low) * fraction.ravel()
        return points


@dataclass(frozen=True, eq=False)
class Image:
    """A field's values at the pixels of each view; NaN outside the mesh."""

    views: list[View]
    values: list[Array]

    @property
    def finite(self) -> Array:
        return np.concatenate([values[np.isfinite(values)] for values in self.values])


class Raster:
    """Locates the pixels once, for any number of fields. Collective."""

    def __init__(self, space: FieldSpace) -> None:
        dimension = space.mesh.dimension
        bounds = np.asarray(space.mesh.bounds, float)
        spans = {1: [[0]], 2: [[0, 1]], 3: [[0, 1], [0, 2], [1, 2]]}[dimension]
        self.views = [View(bounds, axes) for axes in spans]
        points = np.concatenate([view.points for view in self.views])
        self._inside = inside(space.mesh, points)
        self._probe = Probe(space.function_space, points[self._inside])

    def image(self, field: Array) -> Image:
        pixels = np.full(len(self._inside), np.nan)
        pixels[self._inside] = self._probe.evaluate(field)
        parts = np.split(pixels, np.cumsum([np.prod(view.shape) for view in self.views])[:-1])
        return Image(
            self.views, [p.reshape(v.shape) for p, v in zip(parts, self.views, strict=True)]
        )
