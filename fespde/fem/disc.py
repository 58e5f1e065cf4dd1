"""Triangles between concentric rings of nodes, with electrodes on the rim."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from ..errors import InputError
from ..linalg.parallel import Array
from .mesh_data import MeshData


def electrode_arcs(electrodes: ArrayLike, width: ArrayLike | None, first: float) -> Array:
    """The angles, in degrees, at which each electrode begins and ends."""
    given = np.asarray(electrodes)
    if given.ndim == 0 and given.dtype.kind in "iu" and 0 <= given <= 10_000:
        given = np.linspace(0, 360, int(given), endpoint=False)
    if given.ndim != 1 or given.dtype.kind not in "iuf" or not np.isfinite(given + first).all():
        raise InputError(
            "electrodes is their number, up to 10,000, or a list of their angles in degrees, not"
            f" {electrodes!r}."
        )
    centres = (first + given) % 360
    if not len(centres):
        return np.empty((0, 2))
    order = np.argsort(centres)
    pitches = np.diff(centres[order], append=centres.min() + 360)
    widths = np.asarray(pitches.min() / 2 if width is None else width, float)
    if widths.shape not in ((), centres.shape) or (width is not None and not np.all(widths > 0)):
        raise InputError(f"width is a positive angle, or one for each electrode, not {width!r}.")
    halves = np.broadcast_to(widths / 2, centres.shape)
    gaps = pitches - halves[order] - np.roll(halves[order], -1)
    if gaps[k := gaps.argmin()] < 1e-6:
        raise InputError(
            f"electrodes {order[k] + 1} and {np.roll(order, -1)[k] + 1} touch: their centres are"
            f" {pitches[k]:g}° apart. Angles and widths are in degrees."
        )
    return np.column_stack([centres - halves, centres + halves])


def disc_data(radius: float, cells: int, arcs: Array) -> MeshData:
    rings = [(k / cells, _evenly(6 * k, k)) for k in range(1, cells + 1)]
    if len(arcs):  # the current crowds at their edges
        rings[-1:] = [(1 - 0.4 / cells, _evenly(9 * cells, 0)), (1.0, _rim(arcs, 30 / cells))]
    z = np.concatenate([[0], *(r * np.exp(1j * np.radians(angles)) for r, angles in rings)])
    points, angles = np.column_stack([z.real, z.imag]), rings[-1][1]
    nodes = np.arange(len(z) - len(angles), len(z))
    rim = np.column_stack([nodes, np.roll(nodes, -1)])
    middles = angles + np.diff(angles, append=angles[0] + 360) / 2
    boundaries = {}
    for k, (start, end) in enumerate(arcs, 1):
        boundaries[f"e{k}"] = boundaries[str(k)] = rim[(middles - start) % 360 < end - start]
    boundaries["rim"] = boundaries[str(len(arcs) + 1)] = rim
    return MeshData(radius * points, Delaunay(points).simplices, "triangle", boundaries)


def _evenly(count: int, ring: int) -> Array:
    return (np.arange(count) + ring % 2 / 2) * 360 / count


def _rim(arcs: Array, step: float) -> Array:
    """Rising angles that hold the arcs' ends, and lie closest there."""
    ends, angles = np.sort(arcs.ravel() % 360), []
    for start, length in zip(ends, np.diff(ends, append=ends[0] + 360), strict=True):
        count = max(3, int(np.ceil(length / step - 1e-9)))
        t = np.arange(count) / count
        angles.append(start + length * (t - np.sin(2 * np.pi * t) / (4 * np.pi)))
    return np.concatenate(angles)
