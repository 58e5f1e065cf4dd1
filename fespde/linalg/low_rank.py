"""(C⁻¹ + JᵀJ)⁻¹ as C less a term of low rank, by a randomised block Krylov method."""

from dataclasses import dataclass

import numpy as np

from .parallel import Array, Layout, Operator

BLOCK = 32
# A direction whose eigenvalue is smaller changes a variance by less than this fraction.
NEGLIGIBLE = 3e-3


@dataclass(frozen=True, eq=False)
class LowRank:
    """C − AAᵀ with A = `reduction`: the covariance given some combinations of the data.

    Those combinations, `data_vectors`, are the leading eigenvectors of J C Jᵀ, and `eigenvalues`
    fall. If it is not `complete`, the data inform more directions, and this only preconditions.
    """

    layout: Layout
    base: Operator
    reduction: Array
    eigenvalues: Array
    data_vectors: Array
    complete: bool

    def covariance(self, vectors: Array) -> Array:
        A = self.reduction  # stored by columns, for which the transposed product is twice as fast
        return np.ascontiguousarray(self.base(vectors) - (self.layout.gram(vectors, A) @ A.T).T)

    def narrowed(self, draws: Array, components: Array) -> Array:
        """Turn draws x from N(0, C) into draws with this covariance, given AᵀC⁻¹x."""
        root = np.sqrt(1 + self.eigenvalues)[:, None]
        return np.asarray(draws - self.reduction @ (root / (root + 1) * components))

    def above(self, least: float) -> "LowRank":
        """The terms whose eigenvalues exceed `least`."""
        kept = slice(int(np.sum(self.eigenvalues > least)))
        terms = self.reduction[:, kept], self.eigenvalues[kept], self.data_vectors[:, kept]
        return LowRank(self.layout, self.base, *terms, self.complete)


def block_krylov(
    layout: Layout,
    covariance: Operator,
    tangent: Operator,
    adjoint: Operator,
    data: int,
    max_rank: int,
    rng: np.random.Generator,
    negligible: float = NEGLIGIBLE,
) -> LowRank:
    """Grow a basis U in data space until J C Jᵀ has nothing left outside it, or to `max_rank`."""
    most = min(data, max_rank)
    U, V = np.empty((data, most), order="F"), np.empty((layout.size, most), order="F")
    T = np.zeros((most, most))
    rank, complete = 0, data == 0
    while rank < most and not complete:
        start, rank = rank, min(rank + BLOCK, most)
        new = slice(start, rank)
        block = rng.normal(size=(data, rank - start))
        if start and data > 2 * BLOCK:  # with fewer data, any basis is soon complete
            image = tangent(np.ascontiguousarray(V[:, start - BLOCK : rank - BLOCK]))
            block = image + 1e-9 * np.abs(image).max() * block
        for _ in range(2):
            block = np.linalg.qr(block - U[:, :start] @ (U[:, :start].T @ block))[0]
        U[:, new], Y = block, adjoint(block)
        V[:, new] = covariance(Y)
        T[:rank, new] = layout.gram(V[:, :rank], Y)
        complete = rank == data or (
            start > 0 and float(np.linalg.norm(T[new, new], 2)) < negligible
        )

    eigenvalues, R = np.linalg.eigh(T[:rank, :rank], UPLO="U")
    eigenvalues, R = np.maximum(eigenvalues[::-1], 0.0), R[:, ::-1]
    A, rotation = V[:, :rank], R / np.sqrt(1 + eigenvalues)
    for start in range(0, layout.size, 8192):  # in place: V is the largest array of a run
        A[start : start + 8192] = A[start : start + 8192] @ rotation
    return LowRank(layout, covariance, A, eigenvalues, U[:, :rank] @ R, complete)
