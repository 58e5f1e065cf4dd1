"""The model of a field that is itself measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

import fespde
from fespde import Array

from .sensors import probe_matrix


class Direct:
    """Each sensor reads the field at its point, as in kriging."""

    linear = True

    def __init__(
        self, space: fespde.FieldSpace, observations: Sequence[fespde.Observations]
    ) -> None:
        self.space, self.observations = space, tuple(observations)
        blocks = [probe_matrix(each, {"field": space.function_space}) for each in self.observations]
        empty = sparse.csr_array((0, space.layout.size))
        self.matrix = sparse.csr_array(sparse.vstack([empty, *blocks], format="csr"))

    def predict(self, field: Array, tolerance: float = 1e-10) -> fespde.Prediction:
        return SparseProduct(self.matrix, self.space.comm, field)


@dataclass(eq=False)
class Product:
    """The prediction J x, where `matrix` holds the columns of J for this rank's nodes."""

    matrix: sparse.csr_array
    comm: MPI.Comm
    field: Array

    def __post_init__(self) -> None:
        self.values = self.tangent(self.field)
        if not np.isfinite(self.values).all():
            raise fespde.SolveError("the field is not finite.")

    def tangent(self, directions: Array) -> Array:
        data = np.ascontiguousarray(self.matrix @ directions)
        self.comm.Allreduce(MPI.IN_PLACE, data)
        return data

    def adjoint(self, weights: Array) -> Array:
        return np.ascontiguousarray(self.matrix.T @ weights)


class SparseProduct(Product):
    """One that shows J to inference, which then factorises the posterior's precision."""

    @property
    def jacobian(self) -> sparse.csr_array:
        return self.matrix
