"""The eccentric shell of Nitzler et al.: a rhombic dodecahedron swept between two spheres."""

from itertools import combinations, product

import numpy as np

from ..linalg.parallel import Array
from .mesh_data import HEXAHEDRON, MeshData

VOID_CENTRE = (0.0, 0.1, 0.25)


def shell_data(refinement: int, inner_radius: float, outer_radius: float) -> MeshData:
    rhombi = _rhombi()
    n = 2 ** (refinement + 1)  # intervals between nodes along a block's edge

    # Blocks share a node where they agree on its place on the polyhedron, which is in integers.
    places = np.rint(n * n * np.einsum("ijc,bcx->bijx", _bilinear_weights(n), rhombi)).reshape(
        -1, 3
    )
    _, first, surface = np.unique(
        places.astype(int), axis=0, return_index=True, return_inverse=True
    )
    surface = surface.reshape(12, n + 1, n + 1)

    rays = _rays(_unit(rhombi), refinement + 1).reshape(n + 1, -1, 3)[:, first]
    t = np.linspace(0, 1, n + 1)[:, None, None]
    points = (1 - t) * (VOID_CENTRE + inner_radius * rays) + t * outer_radius * rays

    block, k, i, j = np.mgrid[:12, :n:2, :n:2, :n:2].reshape(4, -1, 1)
    di, dj, dk = (2 * HEXAHEDRON.nodes).astype(int).T
    cells = (k + dk) * len(first) + surface[block, i + di, j + dj]
    inner, outer = cells[k[:, 0] == 0, :4], cells[k[:, 0] == n - 2, 4:8]
    boundaries = {"inner": inner, "1": inner, "outer": outer, "2": outer}
    return MeshData(points.reshape(-1, 3), cells, "hexahedron27", boundaries)


def _rhombi() -> Array:
    """The corners (0,0), (0,1), (1,0), (1,1) of the twelve faces, whose normals point outward."""
    faces = []
    for (a, b), (s, t) in product(combinations(np.eye(3), 2), product((-1, 1), repeat=2)):
        a, b = s * a, t * b
        faces.append([2 * a, a + b + np.cross(a, b), a + b - np.cross(a, b), 2 * b])
    return np.array(faces)


def _bilinear_weights(n: int) -> Array:
    hats = np.column_stack([np.linspace(1, 0, n + 1), np.linspace(0, 1, n + 1)])
    return np.asarray(np.einsum("ia,jb->ijab", hats, hats)).reshape(n + 1, n + 1, 4)


def _rays(corners: Array, levels: int) -> Array:
    """The directions of the nodes, by (layer, block, i, j), as deal.II places them.

    On the spheres they come from bisection, and midway from a weighted mean of the block's
    corners. What each bisection adds to the difference fades over the new layer of cells.
    """
    on_spheres, difference = corners.reshape(12, 2, 2, 3), np.zeros((2, 12, 2, 2, 3))
    for level in range(1, levels + 1):
        on_spheres = _bisect(on_spheres)
        midway = _spherical_mean(corners[:, None, None], _bilinear_weights(2**level))
        difference = _with_midpoints(_with_midpoints(difference, axis=2), axis=3)
        difference[[0, -1]] = on_spheres - midway
        difference = _with_midpoints(difference, axis=0)
    return _unit(midway + difference)


def _with_midpoints(values: Array, axis: int) -> Array:
    doubled = np.moveaxis(np.repeat(values, 2, axis), axis, 0)
    return np.moveaxis((doubled[:-1] + doubled[1:]) / 2, 0, axis)


def _bisect(grid: Array) -> Array:
    """Halve each cell of the blocks' grids of directions, as deal.II does on a sphere."""
    fine = np.empty((12, 2 * grid.shape[1] - 1, 2 * grid.shape[2] - 1, 3))
    fine[:, ::2, ::2] = grid
    fine[:, 1::2, ::2] = across = _unit(grid[:, :-1] + grid[:, 1:])
    fine[:, ::2, 1::2] = along = _unit(grid[:, :, :-1] + grid[:, :, 1:])
    corners = [grid[:, :-1, :-1], grid[:, :-1, 1:], grid[:, 1:, :-1], grid[:, 1:, 1:]]
    sides = [across[:, :, :-1], across[:, :, 1:], along[:, :-1], along[:, 1:]]
    around = np.stack(corners + sides, axis=-2)
    fine[:, 1::2, 1::2] = _spherical_mean(around, np.repeat([-0.25, 0.5], 4))
    return fine


def _spherical_mean(directions: Array, weights: Array) -> Array:
    """The direction at which the weighted sum of squared angles to `directions` is stationary."""
    mean = _unit((weights[..., None] * directions).sum(axis=-2))
    for _ in range(20):
        angles = np.arccos(np.clip((directions * mean[..., None, :]).sum(axis=-1), -1, 1))
        mean = _unit(((weights / np.sinc(angles / np.pi))[..., None] * directions).sum(axis=-2))
    return mean


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
