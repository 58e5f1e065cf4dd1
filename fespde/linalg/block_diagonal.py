"""Matrices over the data: diagonal, but for a few dense blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .parallel import Array, Indices, scale_rows


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """Each block comes with its rows, in which it takes the place of `diagonal`."""

    diagonal: Array
    blocks: Sequence[tuple[Indices, Array]] = ()

    def __matmul__(self, vectors: Array) -> Array:
        product = scale_rows(self.diagonal, vectors)
        for rows, block in self.blocks:
            product[rows] = block @ vectors[rows]
        return product

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.diagonal, [(rows, block.T) for rows, block in self.blocks])

    def scaled(self, left: Array, right: Array) -> "BlockDiagonal":
        """diag(left) · this · diag(right)."""
        blocks = [(rows, left[rows, None] * block * right[rows]) for rows, block in self.blocks]
        return BlockDiagonal(left * self.diagonal * right, blocks)

    def trace(self) -> float:
        corrections = (block.trace() - self.diagonal[rows].sum() for rows, block in self.blocks)
        return float(sum(corrections, self.diagonal.sum()))

    def sparse(self) -> sparse.csr_array:
        alone = np.ones(len(self.diagonal), bool)
        for rows, _ in self.blocks:
            alone[rows] = False
        pieces = [(self.diagonal[alone], *[np.flatnonzero(alone)] * 2)]
        pieces += [(B.ravel(), i.repeat(len(i)), np.tile(i, len(i))) for i, B in self.blocks]
        values, i, j = map(np.concatenate, zip(*pieces, strict=True))
        return sparse.csr_array((values, (i, j)), (len(alone), len(alone)))
