"""A prior without correlation, for a list of parameters that a FieldSpace holds at its nodes."""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.space import FieldSpace
from ...linalg.matrices import to_petsc
from ...linalg.parallel import Array, scale_rows
from ..base.protocol import Hyperparameter
from .spde import SPDEPrior, require_positive


class Independent(SPDEPrior):
    """Independent normal values at the nodes. Unlike a Matérn field, it depends on the mesh.

    `std` and `mean` are numbers or fields. One that is left out is learned, as a number.
    """

    def __init__(
        self,
        space: FieldSpace,
        std: float | Array | None = None,
        *,
        mean: float | Array | None = None,
    ) -> None:
        self._std = space.interpolate(1.0 if std is None else std)
        require_positive(std=space.comm.allreduce(self._std.min(initial=np.inf), min))
        super().__init__(
            space, mean, {"std": Hyperparameter(1.0, "amplitude")} if std is None else {}
        )

    def variance(self) -> Array:
        return (self._std * (self.learned["std"].value if "std" in self.learned else 1.0)) ** 2

    def precision(self, fields: Array) -> Array:
        return scale_rows(1 / self.variance(), fields)

    def covariance(self, fields: Array) -> Array:
        return scale_rows(self.variance(), fields)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        noise = self.space.white_noise(rng, count)
        return self.mean[:, None] + scale_rows(np.sqrt(self.variance()), noise)

    def precision_matrix(self) -> PETSc.Mat:
        layout = self.space.layout
        shape = layout.size, layout.global_size
        rows = sparse.diags_array(1 / self.variance(), offsets=layout.start, shape=shape)
        return to_petsc(layout.comm, sparse.csr_array(rows), layout.size)
