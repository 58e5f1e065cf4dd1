"""The linear map from a model's finite-element functions to its data vector."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

import fespde
from fespde import Array


class Sensors:
    """Each set reads the function space of its quantity, or zero if that is not in `spaces`."""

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
        for each in observations:
            if each.quantity in spaces:
                require_components(each, spaces[each.quantity].value_size)
        self._matrices = {}
        for quantity, V in spaces.items():
            dofs = V.dof_dset.size * V.block_size
            blocks = [
                probe_matrix(each, V)
                if each.quantity == quantity
                else sparse.csr_array((each.size, dofs))
                for each in observations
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


def require_quantities(observations: Sequence[fespde.Observations], known: Collection[str]) -> None:
    for each in observations:
        if each.quantity not in known:
            raise fespde.InputError(
                f"{each.name}: this model has no quantity '{each.quantity}'. "
                f"Choose from: {', '.join(known)}."
            )


def require_components(observations: fespde.Observations, components: int) -> None:
    if observations.size != (count := len(observations.points)) * components:
        raise fespde.InputError(
            f"{observations.name}: a {observations.quantity} has {components} value(s) a point, "
            f"not {observations.size // count}."
        )


def probe_matrix(observations: fespde.Observations, V: Any) -> Any:
    try:
        return fespde.Probe(V, observations.points).matrix
    except fespde.InputError as error:
        raise fespde.InputError(f"{observations.name}: {error}") from None


def spacings(points: Array) -> Array:
    """From each point to the nearest other place. Infinite if there is none."""
    return np.asarray(KDTree(np.unique(points, axis=0)).query(points, 2)[0][:, 1])
