"""The integrals of a space's basis functions along straight lines, cell by cell."""

import numpy as np
from scipy import sparse

import fespde
from fespde import Array


class Cells:
    """The cells at this rank's nodes, relative to `centre`. Curved sides are straightened."""

    def __init__(self, space: fespde.FieldSpace, centre: Array) -> None:
        V, layout = space.function_space, space.layout
        nodes = layout.gather(V.dof_dset.lgmap.indices[V.cell_node_map().values])
        nodes = nodes[((nodes >= layout.start) & (nodes < layout.start + layout.size)).any(axis=1)]
        # The nodes of other ranks share one last column, which is dropped.
        owned = (nodes >= layout.start) & (nodes < layout.start + layout.size)
        self.columns = np.where(owned, nodes - layout.start, layout.size).astype(np.int32)
        self.size = layout.size

        square, p = space.mesh.cell == "quadrilateral", space.degree
        places = np.asarray(V.finat_element.dual_basis[1].points)
        ring = [(0, 0), (1, 0), (1, 1), (0, 1)] if square else [(0, 0), (1, 0), (0, 1)]
        vertices = [np.abs(places - corner).sum(axis=1).argmin() for corner in ring]
        points = layout.gather(space.points) - centre
        self.x, self.y = points.T[:, nodes[:, vertices].T]  # a row a corner, a column a cell
        self.rounding = 1e-12 * np.abs(space.mesh.bounds).max()

        self.exponents = [(i, j) for i, j in np.ndindex(p + 1, p + 1) if square or i + j <= p]
        self.basis = np.linalg.inv(self._monomials(*places.T).T)
        # Along a line, a function of a parallelogram has twice the element's degree.
        abscissae, weights = np.polynomial.legendre.leggauss(p + 1 if square else p)
        self.rule = list(zip((abscissae + 1) / 2, weights / 2, strict=True))

    def integrals(self, angle: float, offsets: Array) -> sparse.csr_array:
        """A row for each line x cos(angle) + y sin(angle) = offset. The offsets ascend."""
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        across = self.x * cos + self.y * sin
        first = np.searchsorted(offsets, across.min(axis=0) - self.rounding, "left")
        counts = np.searchsorted(offsets, across.max(axis=0) + self.rounding, "right") - first
        cells = np.repeat(np.arange(len(counts)), counts)
        rays = np.arange(len(cells)) + (first - np.cumsum(counts) + counts)[cells]

        x, y, s = self.x[:, cells], self.y[:, cells], offsets[rays]
        heights = across[:, cells] - s
        heights[np.abs(heights) <= self.rounding] = 0
        start, length = _chords(heights, y * cos - x * sin)
        moments = np.zeros((len(self.exponents), len(cells)))
        for abscissa, weight in self.rule:
            t = start + abscissa * length
            places = _in_reference_cell(x - (s * cos - t * sin), y - (s * sin + t * cos))
            moments += weight * self._monomials(*places)
        # A line that runs along a side takes half from the cell on either hand.
        through = (heights.min(axis=0) < 0) & (heights.max(axis=0) > 0)
        entries = (moments * np.where(through, length, length / 2)).T @ self.basis
        entries[np.abs(entries) < 1e-10 * length[:, None]] = 0

        columns = self.columns[cells]
        where = rays.astype(np.int32).repeat(columns.shape[1]), columns.ravel()
        rows = sparse.csr_array((entries.ravel(), where), (len(offsets), self.size + 1))[:, :-1]
        rows.eliminate_zeros()
        return rows

    def _monomials(self, u: Array, v: Array) -> Array:
        return np.array([u**i * v**j for i, j in self.exponents])


def _chords(heights: Array, along: Array) -> tuple[Array, Array]:
    """Where a line enters each convex cell and how far it runs, from the corners' positions."""
    following = np.roll(heights, -1, axis=0)
    crossed = heights * following < 0
    share = np.divide(heights, heights - following, out=np.zeros_like(heights), where=crossed)
    meets, t = crossed | (heights == 0), along + share * (np.roll(along, -1, axis=0) - along)
    end = np.where(meets, t, along.min(axis=0)).max(axis=0)
    start = np.minimum(np.where(meets, t, np.inf).min(axis=0), end)
    return start, end - start


def _in_reference_cell(x: Array, y: Array) -> tuple[Array, Array]:
    """The (u, v) at which each cell's map, corner + a u + b v + c u v, is the origin."""
    corners = np.array([x, y]).swapaxes(0, 1)
    origin, a, b = corners[0], corners[1] - corners[0], corners[-1] - corners[0]
    c = corners[2] - corners[1] - b if len(corners) == 4 else np.zeros_like(a)
    u, v = np.full((2, x.shape[1]), 0.5)
    affine = np.abs(c).max(initial=0) <= 1e-10 * np.abs(a).max(initial=0)
    for _ in range(1 if affine else 6):  # Newton's method
        r, du, dv = origin + a * u + b * v + c * u * v, a + c * v, b + c * u
        determinant = du[0] * dv[1] - du[1] * dv[0]
        u = u - (r[0] * dv[1] - r[1] * dv[0]) / determinant
        v = v - (du[0] * r[1] - du[1] * r[0]) / determinant
    return u, v
