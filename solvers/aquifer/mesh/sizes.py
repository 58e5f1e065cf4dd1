"""How large the cells are: small at the wells, and growing with the distance from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fespde import Array

_NEAREST = 12


@dataclass(frozen=True, eq=False)
class Sizes:
    """A cell is `at` wide at each of the `points`, and `growth` wider for each unit of distance.

    It is no wider than `largest`, nor than `within` in the box around the points.
    """

    points: Array
    at: Array
    growth: float
    within: float
    largest: float

    def __call__(self, places: Array) -> Array:
        distances, nearest = self._tree.query(places, [*range(1, min(_NEAREST, len(self.at)) + 1)])
        near = np.min(self.at[nearest] + self.growth * distances, axis=-1)
        beyond = np.linalg.norm(
            places - np.clip(places, self._tree.mins, self._tree.maxes), axis=-1
        )
        return np.asarray(
            np.minimum(near, self.within + self.growth * beyond).clip(0, self.largest)
        )

    def finer(self, factor: float) -> "Sizes":
        sizes = self.growth, self.within, self.largest
        return Sizes(self.points, self.at / factor, *(each / factor for each in sizes))

    @cached_property
    def _tree(self) -> Any:
        return KDTree(self.points)
