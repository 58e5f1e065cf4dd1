"""A set of measurements of one quantity."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..linalg.parallel import Array

SINOGRAM = "sinogram"


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements with independent Gaussian noise. Every rank holds all of them.

    points: the coordinates, one point a row. For the quantity "sinogram", a row is a ray instead:
        its angle in degrees, and its offset.
    values: one number a point, or one row of components a point.
    quantity: what was measured, in the model's words, such as "pressure".
    noise: the standard deviation, as one number, one a point or one a value. None: it is learned.
    name: what messages and the report call this set; by default the quantity.
    unit, length_unit: of the values and of the coordinates. They only label the report.
    """

    points: Array
    values: Array
    quantity: str = "field"
    noise: float | Array | None = None
    name: str = ""
    unit: str = ""
    length_unit: str = ""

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

    @classmethod
    def of_sinogram(
        cls,
        sinogram: ArrayLike,
        angles: ArrayLike,
        noise: float | None = None,
        *,
        spacing: float = 1.0,
        axis: float | None = None,
        name: str = "",
    ) -> Self:
        """A ray for each entry that is not NaN, row by row, of a (detectors, angles) array.

        angles: in degrees. At 0 the rays run along y, and the detectors count along x.
        spacing: the distance between detectors, in the mesh's units.
        axis: the detector that faces the centre of rotation, counted from 0. By default it is
            detectors // 2, as in scikit-image and MATLAB.
        """
        values, angles = np.asarray(sinogram, float), np.asarray(angles, float)
        name = name or SINOGRAM
        if values.ndim != 2 or values.shape[1:] != angles.shape:
            raise InputError(
                f"{name}: a sinogram has a row a detector and a column an angle, but its shape is"
                f" {values.shape} and there are {angles.size} angles."
            )
        if not 0 < spacing < np.inf:
            raise InputError(f"{name}: the detectors' spacing must be positive, not {spacing}.")
        offsets = spacing * (np.arange(len(values)) - (len(values) // 2 if axis is None else axis))
        rays, known = np.dstack(np.meshgrid(angles, offsets)), ~np.isnan(values)
        return cls(rays[known], values[known], SINOGRAM, noise, name)

    @property
    def along_rays(self) -> bool:
        """Whether `points` holds rays, and not places in the mesh."""
        return self.quantity == SINOGRAM

    @property
    def size(self) -> int:
        """How many numbers were measured."""
        return self.values.size
