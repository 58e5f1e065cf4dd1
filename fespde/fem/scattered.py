"""A mesh for scattered points: a grid whose lines crowd where the points do."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..errors import InputError
from ..linalg.parallel import Array, on_root
from .mesh import Mesh
from .mesh_data import INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE, MeshData
from .shapes import grid_data

# By dimension: the cell; the fewest cells along the points' longest side; and the most nodes by
# default, which keeps the posterior's Cholesky factor affordable.
_BY_DIMENSION = {
    1: (INTERVAL, 200, 20_000),
    2: (TRIANGLE, 40, 250_000),
    3: (TETRAHEDRON, 12, 25_000),
}
_CELLS_PER_SPACING = 3
_GROWTH = 0.3  # of a cell's size, from one cell to the next
_NEIGHBOURS, _SAMPLE = 12, 20_000


def mesh_around(
    points: ArrayLike,
    nodes: int | None = None,
    margin: float | None = None,
    *,
    anisotropic: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """A box about the points, with about three cells from one point to the next.

    nodes: how many the mesh should have, at most. By default the points' spacing decides, up to
        20,000 in 1D, 250,000 in 2D and 25,000 in 3D.
    margin: how far the mesh reaches beyond the points. By default a quarter of their longest side.
    anisotropic: suit such a prior, by quadrilaterals in 2D. Triangles suit an isotropic one
        better, but distort a field whose long axis crosses their diagonals.
    """
    x = np.asarray(points, dtype=float)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.shape[1] not in _BY_DIMENSION or not np.isfinite(x).all():
        raise InputError("give each point as a row of 1, 2 or 3 finite coordinates.")
    if not len(x) or not np.ptp(x, axis=0).any():
        raise InputError(
            "one place sets no scale for a mesh. Add points elsewhere, or give a mesh."
        )
    if nodes is not None and nodes < 4 ** x.shape[1]:
        raise InputError(f"nodes must be {4 ** x.shape[1]} or more, not {nodes}.")
    if margin is not None and not 0 < margin < np.inf:
        raise InputError(f"the margin is a distance, and must be positive, not {margin}.")
    axes = on_root(comm, lambda: _axes(x, nodes, margin))
    return Mesh(_tensor_grid(axes, anisotropic) if comm.rank == 0 else None, comm)


def _axes(points: Array, nodes: int | None, margin: float | None) -> list[Array]:
    """The grid lines of each axis. All cells grow alike until the nodes are few enough."""
    _, fewest, most = _BY_DIMENSION[points.shape[1]]
    low, high = points.min(axis=0), points.max(axis=0)
    longest = float((high - low).max())
    margin = margin or longest / 4
    sample, spacing = _spacing(points - low)
    coarsest = longest / fewest
    sizes = np.clip(spacing / _CELLS_PER_SPACING, 1e-5 * longest, coarsest)
    scale, budget = 1.0, nodes or most
    for attempt in range(200):
        axes = [
            start + _lines(along, scale * sizes, scale * coarsest, length, margin)
            for start, along, length in zip(low, sample.T, high - low, strict=True)
        ]
        excess = np.prod([float(len(axis)) for axis in axes]) / budget
        if excess <= 1 and (nodes is None or excess > 0.97 or attempt > 8):
            break
        scale *= 1.003 * excess ** (1 / len(axes))
    return axes


def _spacing(points: Array) -> tuple[Array, Array]:
    """Some of the distinct points, and the side of the cube that each has to itself."""
    distinct, d = np.unique(points, axis=0), points.shape[1]
    sample = np.random.default_rng(0).permutation(distinct)[:_SAMPLE]
    k = min(_NEIGHBOURS, len(sample) - 1)
    radius = KDTree(sample).query(sample, [k + 1])[0][:, 0]
    ball = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}[d]
    spacing = radius * (ball / k * len(sample) / len(distinct)) ** (1 / d)
    # A grid line takes the finest spacing along it, so chance clumps would refine everything.
    typical = np.median(spacing)
    return sample, np.where(spacing > typical / 2, np.maximum(spacing, typical), spacing)


def _lines(places: Array, sizes: Array, coarsest: float, length: float, margin: float) -> Array:
    """Cuts of [−margin, length + margin] into cells that have `sizes` at `places`."""
    t, h = np.append(places, [-margin, length + margin]), np.append(sizes, [np.inf, np.inf])
    while True:
        order = np.argsort(t)
        t, h = t[order], h[order]
        # Far into a wide margin, the largest cell grows too.
        h = np.minimum(h, np.maximum(coarsest, 0.1 * np.maximum(-t, t - length)))
        h = np.minimum.accumulate(h - _GROWTH * t) + _GROWTH * t
        h = np.minimum.accumulate((h + _GROWTH * t)[::-1])[::-1] - _GROWTH * t
        cells = np.diff(t) * (1 / h[1:] + 1 / h[:-1]) / 2
        if not (wide := cells > 1).any():
            count = np.append(0, np.cumsum(cells))
            steps = np.linspace(0, count[-1], max(round(count[-1]), 2) + 1)
            return np.asarray(np.interp(steps, count, t))
        t, h = np.append(t, (t[1:] + t[:-1])[wide] / 2), np.append(h, np.full(wide.sum(), np.inf))


def _tensor_grid(axes: list[Array], anisotropic: bool) -> MeshData:
    counts = np.array([len(axis) - 1 for axis in axes])
    bounds = np.column_stack([np.zeros(len(axes)), counts])
    cell = QUADRILATERAL if anisotropic and len(axes) == 2 else _BY_DIMENSION[len(axes)][0]
    grid = grid_data(bounds, counts, cell)
    steps = np.rint(grid.points.T).astype(int)
    return replace(grid, points=np.column_stack([a[s] for a, s in zip(axes, steps, strict=True)]))
