"""The integrals of a space's basis functions along straight lines, each in its own direction."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import fespde
from fespde import Array
from fespde.sparse import kernel

Integers = NDArray[Any]
_CHUNK = 2_000_000  # entries of the matrix that one call of the kernel fills


class Cells:
    """The cells at this rank's nodes, relative to `centre`. Curved sides are straightened."""

    def __init__(self, space: fespde.FieldSpace, centre: Array) -> None:
        square, p, self.size = space.mesh.cell == "quadrilateral", space.degree, space.layout.size
        columns = _nodes(space) - space.layout.start
        owned = (columns >= 0) & (columns < self.size)
        here = owned.any(axis=1)

        outline = space if p else fespde.FieldSpace(space.mesh)
        ring = [(0, 0), (1, 0), (1, 1), (0, 1)] if square else [(0, 0), (1, 0), (0, 1)]
        vertices = [np.abs(_places(outline) - corner).sum(axis=1).argmin() for corner in ring]
        corners = outline.layout.gather(outline.points)[_nodes(outline)[here][:, vertices]] - centre
        order, self._boxes = _tree(corners)
        self._corners = np.ascontiguousarray(corners[order])
        self._columns = np.where(owned, columns, -1)[here][order].astype(np.int32)
        self._rounding = 1e-12 * np.abs(space.mesh.bounds).max()

        powers = np.array([(i, j) for i, j in np.ndindex(p + 1, p + 1) if square or i + j <= p])
        basis = np.linalg.inv(np.prod(_places(space)[:, None] ** powers, axis=2))
        # Along a line, a function of a parallelogram has twice the element's degree.
        abscissae, weights = np.polynomial.legendre.leggauss(p + 1 if square else max(p, 1))
        self._element = powers, basis, np.column_stack([abscissae + 1, weights]) / 2

    def integrals(self, angles: Array, offsets: Array) -> sparse.csr_array:
        """A row for each line x cos(angle) + y sin(angle) = offset, with angles in degrees."""
        lines = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles)), offsets])
        mesh = self._boxes, self._corners, self._columns, self._rounding
        entries, columns = np.empty(_CHUNK + self.size), np.empty(_CHUNK + self.size, np.int32)
        blocks = [sparse.csr_array((0, self.size))]
        while len(lines):
            ends = _rows(lines, *mesh, *self._element, self.size, entries, columns)
            rows = entries[: ends[-1]].copy(), columns[: ends[-1]].copy(), ends
            blocks.append(sparse.csr_array(rows, shape=(len(ends) - 1, self.size)))
            lines = lines[len(ends) - 1 :]
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))


def _nodes(space: fespde.FieldSpace) -> Integers:
    """The global numbers of the nodes of every rank's cells."""
    V = space.function_space
    return np.asarray(space.layout.gather(V.dof_dset.lgmap.indices[V.cell_node_map().values]))


def _places(space: fespde.FieldSpace) -> Array:
    """Of the nodes in the reference cell."""
    if not space.degree:
        return np.zeros((1, 2))
    return np.asarray(space.function_space.finat_element.dual_basis[1].points)


def _tree(corners: Array) -> tuple[Integers, Array]:
    """An order of the cells, and boxes about them: (x, y, half the width, half the height).

    Box k holds the boxes 2k and 2k + 1, and the latter half are those of single cells. Cells
    repeat to make their number a power of two, and each repeat has a box that nothing meets.
    """
    if not (count := len(corners)):
        return np.empty(0, int), np.full((2, 4), np.nan)
    depth, centres = (count - 1).bit_length(), corners.mean(axis=1)
    order = np.arange(2**depth) * count // 2**depth
    for level in range(depth):
        groups = order.reshape(2**level, -1)
        x, y = centres[groups, 0], centres[groups, 1]
        along = np.where((np.ptp(x, axis=1) > np.ptp(y, axis=1))[:, None], x, y)
        order = np.take_along_axis(groups, along.argsort(axis=1), axis=1).ravel()
    first = np.unique(order, return_index=True)[1]
    low, high = np.full((2, len(order), 2), np.nan)
    low[first], high[first] = corners.min(axis=1), corners.max(axis=1)
    levels = [np.hstack([high + low, high - low]) / 2]
    while len(low) > 1:
        low, high = np.fmin(low[::2], low[1::2]), np.fmax(high[::2], high[1::2])
        levels.append(np.hstack([high + low, high - low]) / 2)
    return order, np.vstack([levels[-1], *levels[::-1]])


@kernel
def _rows(
    lines: Array,
    boxes: Array,
    corners: Array,
    nodes: Integers,
    rounding: float,
    powers: Integers,
    basis: Array,
    rule: Array,
    size: int,
    entries: Array,
    columns: Integers,
) -> Integers:
    """Fill in CSR rows for as many of the `lines` (cos, sin, offset) as fit. Give their ends."""
    ends, slots = np.zeros(len(lines) + 1, np.int32), np.full(size, -1, np.int32)
    met, moments, used = np.empty(len(corners), np.int32), np.empty(len(powers)), 0
    us, vs = np.ones(3), np.ones(3)
    for ray in range(len(lines)):
        if used + size > len(entries):
            return ends[: ray + 1]
        cos, sin, s = lines[ray, 0], lines[ray, 1], lines[ray, 2]
        for cell in met[: _boxes_met(boxes, cos, sin, s, 2 * rounding, met)]:
            start, length, share = _chord(corners, cell, cos, sin, s, rounding)
            if length <= 0:
                continue
            moments[:] = 0.0
            for q in range(len(rule)):
                t = start + rule[q, 0] * length
                u, v = _in_reference_cell(corners, cell, s * cos - t * sin, s * sin + t * cos)
                us[1], us[2], vs[1], vs[2] = u, u * u, v, v * v
                for m in range(len(powers)):
                    moments[m] += rule[q, 1] * us[powers[m, 0]] * vs[powers[m, 1]]
            for k in range(len(powers)):
                node, mean = nodes[cell, k], 0.0
                for m in range(len(powers)):
                    mean += moments[m] * basis[m, k]
                if node < 0 or abs(mean) < 1e-10:
                    continue
                if slots[node] < ends[ray]:
                    slots[node], columns[used], entries[used] = used, node, 0.0
                    used += 1
                entries[slots[node]] += share * length * mean
        ends[ray + 1] = used
    return ends


@kernel
def _boxes_met(boxes: Array, cos: float, sin: float, s: float, slack: float, met: Integers) -> int:
    """List the cells whose boxes the line meets, and count them."""
    leaves, k, count = len(boxes) // 2, 1, 0
    while k:
        reach = boxes[k, 2] * abs(cos) + boxes[k, 3] * abs(sin) + slack
        if abs(boxes[k, 0] * cos + boxes[k, 1] * sin - s) <= reach:
            if k < leaves:
                k *= 2
                continue
            met[count] = k - leaves
            count += 1
        while k % 2:  # up to the first box that has a next one
            k //= 2
        k += k > 0
    return count


@kernel
def _chord(
    corners: Array, cell: int, cos: float, sin: float, s: float, rounding: float
) -> tuple[float, float, float]:
    """Where a line enters a convex cell, how far it runs, and the cell's share of that stretch."""
    start, end, below, above = np.inf, -np.inf, False, False
    before, earlier = 0.0, 0.0
    for k in range(-1, corners.shape[1]):
        x, y = corners[cell, k, 0], corners[cell, k, 1]
        height, along = x * cos + y * sin - s, y * cos - x * sin
        height = 0.0 if abs(height) <= rounding else height
        below, above = below or height < 0, above or height > 0
        if height == 0 or height * before < 0:
            t = along + height / (height - before) * (earlier - along) if height else along
            start, end = min(start, t), max(end, t)
        before, earlier = height, along
    # A line that runs along a side takes half from the cell on either hand.
    return start, end - start, 1.0 if below and above else 0.5


@kernel
def _in_reference_cell(corners: Array, cell: int, x: float, y: float) -> tuple[float, float]:
    """The (u, v) at which the cell's map, corner + a u + b v + c u v, is (x, y)."""
    x0, y0 = corners[cell, 0, 0], corners[cell, 0, 1]
    ax, ay = corners[cell, 1, 0] - x0, corners[cell, 1, 1] - y0
    bx, by = corners[cell, -1, 0] - x0, corners[cell, -1, 1] - y0
    cx, cy, u, v = 0.0, 0.0, 0.5, 0.5
    if corners.shape[1] == 4:
        cx, cy = corners[cell, 2, 0] - x0 - ax - bx, corners[cell, 2, 1] - y0 - ay - by
    affine = abs(cx) + abs(cy) <= 1e-10 * (abs(ax) + abs(ay))
    for _ in range(1 if affine else 6):  # Newton's method
        rx, ry = x0 - x + ax * u + bx * v + cx * u * v, y0 - y + ay * u + by * v + cy * u * v
        xu, yu, xv, yv = ax + cx * v, ay + cy * v, bx + cx * u, by + cy * u
        inverse = 1 / (xu * yv - yu * xv)
        u, v = u - (rx * yv - ry * xv) * inverse, v - (xu * ry - yu * rx) * inverse
    return u, v
