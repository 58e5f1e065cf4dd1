"""A 3D aquifer: the plan's triangles, drawn out into tetrahedra between two heights."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fespde import Array, InputError

from .cells import Cells
from .network import Rows
from .plan import SLACK
from .sizes import Sizes


def heights_of(
    places: Array, screens: Array, bottom: float | None, top: float | None
) -> tuple[float, float]:
    low, high = np.min(places[:, 2] - screens / 2), np.max(places[:, 2] + screens / 2)
    if bottom is None or top is None:
        if low == high:
            raise InputError(
                "all the wells have one z. Give the mesh the aquifer's `top` and `bottom`, or"
                " leave out z for a plan view."
            )
        # Ports stand for equal slices of the aquifer, and screens for themselves.
        margin = 0 if screens.any() else (high - low) / (len(np.unique(places[:, 2])) - 1) / 2
        bottom = low - margin if bottom is None else bottom
        top = high + margin if top is None else top
        warnings.warn(
            f"the aquifer is taken to reach from z = {bottom:.6g} to {top:.6g}, going by the wells"
            " alone. The conductivity depends on that, so give the mesh its `top` and `bottom`.",
            stacklevel=2,
        )
    rounding = 1e-9 * (top - bottom)
    if not -np.inf < bottom - rounding < low <= high < top + rounding < np.inf:
        raise InputError(
            f"the wells reach from z = {low:.6g} to {high:.6g}, which is not between bottom ="
            f" {bottom:.6g} and top = {top:.6g}. z is a height, and grows upward."
        )
    return bottom, top


def slab(plan: Cells, sizes: Sizes, screens: Array, heights: tuple[float, float]) -> Cells:
    """With a node at each port, and at the middle and the ends of each screen."""
    if clash := plan.facets.keys() & {"top", "bottom"}:
        raise InputError(f"in 3D, '{min(clash)}' is a face of the aquifer. Rename that line.")
    offsets = screens[:, None] * [-0.5, 0, 0.5]
    marks = np.repeat(sizes.points, 3, axis=0)
    marks[:, 2] += offsets.ravel()
    at = np.repeat(sizes.at, 3)
    columns = KDTree(plan.points).query(marks[:, :2])[1]
    own = {int(column): [*heights] for column in columns}
    for column, z, size in zip(columns, marks[:, 2], at, strict=True):
        if np.abs(np.subtract(own[column], z)).min() > SLACK * min(size, np.ptp(heights)):
            own[column].append(z)
    levels = [(k, z) for k in range(len(plan.points)) for z in own.get(k, heights)]
    marks, first = np.unique(marks, axis=0, return_index=True)
    solid = Sizes(marks, at[first], sizes.growth, sizes.within, sizes.largest)
    return _extruded(plan, np.array(levels), solid)


def _extruded(plan: Cells, levels: Array, size: Callable[[Array], Array]) -> Cells:
    """A column of nodes under each of the plan's, so that far from the wells one layer will do.

    levels: rows of a column's number and a height at which it needs a node, its ends included.
    """
    while True:
        levels = np.unique(levels, axis=0)
        column, z = levels[:, 0].astype(np.intp), levels[:, 1]
        lower = np.flatnonzero(column[1:] == column[:-1])  # the node below each upright edge
        middles = (levels[lower] + levels[lower + 1]) / 2
        places = np.column_stack([plan.points[column[lower]], middles[:, 1]])
        if not (long := z[lower + 1] - z[lower] > size(places)).any():
            break
        levels = np.vstack([levels, middles[long]])

    # Raise a surface from the bottom to the top by one upright edge at a time, the lowest first.
    # Each step sweeps one simplex over each of the plan's that has that column, so they all match.
    turn = np.argsort(np.argsort(middles[:, 1], kind="stable"))
    keys, counts = column[lower] * len(turn) + turn, np.bincount(column[lower])
    starts = np.cumsum(counts) - counts

    def swept(simplices: Rows) -> Rows:
        repeats = counts[raised := simplices.ravel()]
        edges = np.repeat(starts[raised] - np.cumsum(repeats) + repeats, repeats)
        edges += np.arange(len(edges))
        columns = simplices.repeat(simplices.shape[1], axis=0).repeat(repeats, axis=0)
        surface = np.searchsorted(keys, columns * len(turn) + turn[edges, None]) + columns
        return np.column_stack([surface, lower[edges] + 1])

    bottom = starts + np.arange(len(starts))
    facets = {name: swept(edges) for name, edges in plan.facets.items()}
    facets |= {"top": (bottom + counts)[plan.cells], "bottom": bottom[plan.cells]}
    regions = {name: swept(triangles) for name, triangles in plan.regions.items()}
    return Cells(np.column_stack([plan.points[column], z]), swept(plan.cells), facets, regions)
