"""A Gaussian made of independent parts, which may be mixed node by node."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.unknowns import Unknowns, dotted
from ...linalg.matrices import owned_rows, to_petsc
from ...linalg.parallel import Array
from ..base.protocol import Hyperparameter, Latent, fluctuations

Entries = Mapping[tuple[str, str], float | Array]


@dataclass(frozen=True, eq=False)
class Mixing:
    """A matrix that couples only the parts' values at one node, and its inverse."""

    forward: sparse.csr_array
    inverse: sparse.csr_array

    @classmethod
    def of(cls, space: Unknowns, forward: Entries, inverse: Entries) -> Self:
        """From the entries by (row's part, column's part) that are not the identity's."""

        def matrix(entries: Entries) -> sparse.csr_array:
            own, identity = np.arange(space.layout.size), {(name, name): 1.0 for name in space}
            pieces = [
                np.broadcast_arrays(value, own[space.rows[row]], own[space.rows[column]])
                for (row, column), value in {**identity, **entries}.items()
            ]
            values, i, j = map(np.concatenate, zip(*pieces, strict=True))
            return sparse.csr_array((values, (i, j)), (len(own), len(own)))

        return cls(matrix(forward), matrix(inverse))


class Blocks:
    """mean + A z, where each part of z is a draw from its member, less that member's mean."""

    space: Unknowns
    members: Mapping[str, Latent]
    mean: Array
    mixing: Mixing | None

    def with_members(self, change: Callable[[Latent], Latent]) -> Self:
        """The same mean and mixing. A member that serves several parts is changed once."""
        new, distinct = copy.copy(self), {id(each): each for each in self.members.values()}
        changed = {key: change(member) for key, member in distinct.items()}
        new.members = {name: changed[id(member)] for name, member in self.members.items()}
        return new

    def _each(self, product: str, vectors: Array, A: sparse.csr_array | None) -> Array:
        """A diag(product of each member) Aᵀ times a batch."""
        parts = self.space.split(vectors if A is None else A.T @ vectors).items()
        results = [getattr(self.members[k], product)(np.ascontiguousarray(x)) for k, x in parts]
        return np.vstack(results) if A is None else np.asarray(A @ np.vstack(results))

    def precision(self, fields: Array) -> Array:
        return self._each("precision", fields, self.mixing and self.mixing.inverse.T)

    def covariance(self, fields: Array) -> Array:
        return self._each("covariance", fields, self.mixing and self.mixing.forward)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = np.vstack([fluctuations(each, rng, count) for each in self.members.values()])
        return self.mean[:, None] + (self.mixing.forward @ draws if self.mixing else draws)

    def variance(self) -> Array | None:
        parts = [member.variance() for member in self.members.values()]
        if len(known := [part for part in parts if part is not None]) < len(parts):
            return None
        own = np.concatenate(known)
        return np.asarray(self.mixing.forward.power(2) @ own) if self.mixing else own

    def precision_matrix(self) -> PETSc.Mat | None:
        matrices = {name: member.precision_matrix() for name, member in self.members.items()}
        if any(matrix is None for matrix in matrices.values()):
            return None
        layout = self.space.layout
        rows = self.space.block_diagonal({k: owned_rows(each) for k, each in matrices.items()})
        Q = to_petsc(layout.comm, rows, layout.size)
        if not self.mixing:
            return Q
        B = self.mixing.inverse
        rows = sparse.csr_array((B.data, B.indices + layout.start, B.indptr), rows.shape)
        return Q.ptap(to_petsc(layout.comm, rows, layout.size))


def gathered(
    space: Unknowns, parts: Mapping[str, Mapping[str, Hyperparameter]]
) -> dict[str, Hyperparameter]:
    """The parts' values under dotted names, each governing its own part alone."""
    return {
        dotted(name, key): replace(h, nodes=space.join({name: h.indicator(space[name])[:, 0]}))
        for name, parameters in parts.items()
        for key, h in parameters.items()
    }


def own_values(name: str, values: Mapping[str, float]) -> dict[str, float]:
    """Those of one part, under their own names."""
    return {k.removeprefix(f"{name}."): v for k, v in values.items() if k.startswith(f"{name}.")}
