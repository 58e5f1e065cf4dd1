"""A Gaussian whose entries are independent."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...linalg.matrices import to_petsc
from ...linalg.parallel import Array, scale_rows


class Uncorrelated(ABC):
    """All that follows from a `space`, a `mean` and a variance for each entry."""

    space: Any
    mean: Any

    @abstractmethod
    def variance(self) -> Array: ...

    def precision(self, fields: Array) -> Array:
        return scale_rows(1 / self.variance(), fields)

    def covariance(self, fields: Array) -> Array:
        return scale_rows(self.variance(), fields)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        noise = self.space.white_noise(rng, count)
        return np.asarray(self.mean[:, None] + scale_rows(np.sqrt(self.variance()), noise))

    def precision_matrix(self) -> PETSc.Mat:
        layout = self.space.layout
        own, shape = np.arange(layout.size), (layout.size, layout.global_size)
        rows = sparse.csr_array((1 / self.variance(), (own, layout.start + own)), shape)
        return to_petsc(layout.comm, rows, layout.size)
