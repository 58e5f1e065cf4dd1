"""Take out of an anisotropic stiffness its dependence on which way the triangles' diagonals run.

Two triangles that share their longest edge cut a quadrilateral. Their energy is that of their mean
gradient, plus that of the kink along the edge, which is weighted by nᵀΘn. A field whose long axis
crosses the diagonals is so made too stiff, and its short range is learned too short. The kink gets
the harmonic mean of the two diagonals' weights instead. That is smooth in Θ, keeps the matrix
semidefinite, and changes nothing for an isotropic field or a linear one.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ...fem.space import FieldSpace
from ...linalg.matrices import to_petsc
from ...linalg.parallel import Array, Indices

LONGEST = 1.001  # times the next edge, so that round-off does not choose among equals


class Diagonals:
    """Of linear elements on straight triangles: the pairs that touch this rank's nodes."""

    def __init__(self, space: FieldSpace) -> None:
        self.space, layout, V = space, space.layout, space.function_space
        points = layout.gather(space.points)
        pairs = _pairs(layout.gather(V.dof_dset.lgmap.indices[V.cell_node_map().values]), points)
        owned = (pairs >= layout.start) & (pairs < layout.start + layout.size)
        self._nodes = pairs[owned.any(axis=1)]
        a, b, c, d = points[self._nodes.T]
        self._normals = _normal(b - a), _normal(d - c)
        length = np.linalg.norm(b - a, axis=1)
        heights = np.abs(np.sum(([c, d] - a) * self._normals[0], axis=2))
        feet = np.sum(([c, d] - a) * (b - a), axis=2) / length**2
        # The jump of the normal derivative, in the four values.
        ends = [np.sum((feet - 1) / heights, axis=0), np.sum(-feet / heights, axis=0)]
        self._kinks = np.column_stack([*ends, *(1 / heights)])
        self._areas = length / 2 * heights.prod(axis=0) / heights.sum(axis=0)

    @staticmethod
    def suit(space: FieldSpace) -> bool:
        straight = space.mesh.domain.coordinates.ufl_element().degree() == 1
        return bool(space.mesh.cell == "triangle" and space.degree == 1 and straight)

    def correction(self, theta: Array) -> PETSc.Mat:
        """For a constant Θ. Its pattern is the same for all, zeros included."""
        own, other = (np.sum(n @ theta * n, axis=1) for n in self._normals)
        weights = self._areas * (2 / (1 / own + 1 / other) - own)
        blocks = np.einsum("p,pi,pj->pij", weights, self._kinks, self._kinks)
        i, j = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None, :])
        layout = self.space.layout
        whole = sparse.coo_array(
            (blocks.ravel(), (i.ravel(), j.ravel())), (layout.global_size,) * 2
        )
        return to_petsc(layout.comm, whole.tocsr()[layout.owned], layout.size)


def _normal(vectors: Array) -> Array:
    return np.asarray(vectors[:, ::-1] * [1, -1] / np.linalg.norm(vectors, axis=1)[:, None])


def _pairs(cells: Indices, points: Array) -> Indices:
    """Rows of the two ends of a shared longest edge, and the two vertices across it."""
    opposite = np.linalg.norm(points[np.roll(cells, 1, 1)] - points[np.roll(cells, 2, 1)], axis=2)
    lengths, cells = np.sort(opposite), np.take_along_axis(cells, np.argsort(opposite), 1)
    cells = cells[lengths[:, 2] > LONGEST * lengths[:, 1]]
    edges, apexes = np.sort(cells[:, :2]), cells[:, 2]
    order = np.lexsort(edges.T)
    shared = np.flatnonzero(np.all(edges[order[1:]] == edges[order[:-1]], axis=1))
    first, second = order[shared], order[shared + 1]
    return np.column_stack([edges[first], apexes[first], apexes[second]])
