"""The linear map from a model's finite-element functions to its data vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

import fespde
from fespde import Array


class Sensors:
    """All sets of observations, each reading the function space of its quantity."""

    def __init__(
        self,
        mesh: fespde.Mesh,
        observations: Sequence[fespde.Observations],
        spaces: Mapping[str, Any],
    ) -> None:
        self.comm = mesh.comm
        self.quantities = np.repeat(
            [each.quantity for each in observations], [each.size for each in observations]
        ).astype(str)
        self.measured = set(self.quantities)
        probes = [probe_matrix(each, spaces) for each in observations]
        self._matrices = {}
        for quantity, V in spaces.items():
            dofs = V.dof_dset.size * V.block_size
            blocks = [
                probe if each.quantity == quantity else sparse.csr_array((each.size, dofs))
                for each, probe in zip(observations, probes, strict=True)
            ]
            matrix = sparse.vstack([sparse.csr_array((0, dofs)), *blocks], format="csr")
            self._matrices[quantity] = matrix, matrix.T

    def read(self, **batches: Array) -> Array:
        """The data vectors, whole on every rank, of a batch of owned dofs for each quantity."""
        data = np.zeros((len(self.quantities), next(iter(batches.values())).shape[1]))
        for quantity, batch in batches.items():
            if quantity in self.measured:
                data += self._matrices[quantity][0] @ batch
        self.comm.Allreduce(MPI.IN_PLACE, data)
        return data

    def spread(self, quantity: str, weights: Array) -> Array:
        """The transpose of `read`, for one quantity."""
        return np.ascontiguousarray(self._matrices[quantity][1] @ weights)


def probe_matrix(observations: fespde.Observations, spaces: Mapping[str, Any]) -> Any:
    name, quantity, points = observations.name, observations.quantity, observations.points
    if quantity not in spaces:
        raise fespde.InputError(
            f"{name}: this model has no quantity '{quantity}'. Choose from: {', '.join(spaces)}."
        )
    components = spaces[quantity].value_size
    if observations.size != len(points) * components:
        raise fespde.InputError(
            f"{name}: a {quantity} has {components} value(s) a point, "
            f"not {observations.size // len(points)}."
        )
    try:
        return fespde.Probe(spaces[quantity], points).matrix
    except fespde.InputError as error:
        raise fespde.InputError(f"{name}: {error}") from None
