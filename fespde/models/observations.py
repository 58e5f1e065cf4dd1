"""A set of measurements of one quantity."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..linalg.parallel import Array


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements with independent Gaussian noise. Every rank holds all of them.

    points: the coordinates, one point a row.
    values: one number a point, or one row of components a point.
    quantity: what was measured, in the model's words, such as "pressure".
    noise: the standard deviation, as one number, one a point or one a value. None: it is learned.
    name: what messages and the report call this set; by default the quantity.
    """

    points: Array
    values: Array
    quantity: str = "field"
    noise: float | Array | None = None
    name: str = ""

    def __post_init__(self) -> None:
        points, values = np.asarray(self.points, float), np.asarray(self.values, float)
        object.__setattr__(self, "points", points[:, None] if points.ndim == 1 else points)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "name", self.name or self.quantity)
        if len(points) != len(values):
            raise InputError(f"{self.name}: {len(points)} points but {len(values)} values.")
        if not (np.isfinite(points).all() and np.isfinite(values).all()):
            raise InputError(f"{self.name}: points and values must be finite numbers.")
        if self.noise is not None:
            if np.shape(self.noise) not in ((), (len(values),), values.shape):
                raise InputError(f"{self.name}: give one noise, one a point or one a value.")
            if not np.all(np.isfinite(self.noise) & (np.asarray(self.noise) > 0)):
                raise InputError(f"{self.name}: noise is a standard deviation; make it positive.")

    @property
    def size(self) -> int:
        """How many numbers were measured."""
        return self.values.size
