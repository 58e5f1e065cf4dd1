"""A linear Gaussian problem: the prior N(·, C = Q⁻¹), and data J x with white noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...linalg.parallel import Array, Layout, Operator
from ...priors.base.protocol import Latent


def by_blocks(operator: Operator, size: int) -> Array:
    """An operator's matrix, a few columns at a time to spare memory."""
    return np.hstack([operator(np.eye(size, min(64, size - i), -i)) for i in range(0, size, 64)])


@dataclass(frozen=True, eq=False)
class Linearised:
    """J has `size` rows. If it is sparse, `jacobian` holds its columns for this rank's unknowns."""

    prior: Latent
    size: int
    tangent: Operator
    adjoint: Operator
    jacobian: sparse.csr_array | None = None

    @property
    def layout(self) -> Layout:
        return self.prior.space.layout

    @cached_property
    def gram(self) -> sparse.csr_array:
        """This rank's rows of JᵀJ, for a sparse J."""
        return gram_of(self.layout, self.jacobian)

    def hessian(self, fields: Array) -> Array:
        return self.prior.precision(fields) + self.adjoint(self.tangent(fields))


def gram_of(layout: Layout, own: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(own.T @ sparse.hstack(layout.comm.allgather(own), format="csr"))
