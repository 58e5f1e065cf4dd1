"""A sinogram that is stored as an image, its angles, and a mesh for its rays."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...fem.mesh import Mesh
from ...fem.shapes import rectangle
from ...linalg.parallel import Array
from ...models.observations import Observations
from ..images.images import read_image
from ..tables.angles import read_angles
from ..tables.measurements import Measurements, doubts_about_angles
from .file import EvenAngles, SinogramSource

_MOST_CELLS = 2048


def read_sinogram(
    path: Path, mask: Path | None, angles: Path | Sequence[float] | EvenAngles, keys: SinogramSource
) -> Measurements:
    pixels, name = read_image(path, mask), keys.name or path.name
    if pixels.ndim != 2:
        raise InputError(f"{path}: a sinogram has one number a pixel, not a colour. Save it grey.")
    if np.isnan(pixels).all():
        raise InputError(f"{path}: every pixel is masked. A mask is white where one is known.")
    if isinstance(angles, Path):
        angles = read_angles(angles).tolist()
    by_rows = keys.rows == "angles"
    if isinstance(angles, EvenAngles):
        angles = (angles.start + angles.step * np.arange(pixels.shape[not by_rows])).tolist()
    elif keys.rows is None:
        by_rows = len(angles) != pixels.shape[1]
    values = pixels.T if by_rows else pixels
    if len(angles) != values.shape[1]:
        each = "row" if keys.rows == "angles" else "column"
        raise InputError(
            f"{path}: has {pixels.shape[0]} rows and {pixels.shape[1]} columns, but there are"
            f" {len(angles)} angles. Give one for each {each}."
        )
    rays = Observations.of_sinogram(
        values, angles, keys.noise, spacing=keys.spacing, axis=keys.axis, name=name
    )
    axis = len(values) // 2 if keys.axis is None else keys.axis
    notes = doubts_about_angles(np.array(angles)) or _doubts(
        values, np.array(angles), axis, by_rows
    )
    headings = {"angle": "row" if by_rows else "column", "offset": "column" if by_rows else "row"}
    return Measurements(path, rays, np.empty(0, int), headings, [f"{name}: {n}" for n in notes])


def _doubts(values: Array, angles: Array, axis: float, by_rows: bool) -> list[str]:
    """An object in full view has one mass, and a centre that turns about the axis."""
    if np.isnan(values).any() or min(values.shape) < 8 or values.sum() <= 0:
        return []
    across, along = (np.std(sums) / np.mean(sums) for sums in (values.sum(1), values.sum(0)))
    if along > 0.05:
        mend = f"If each row is one {'detector' if by_rows else 'angle'}, set rows = "
        mend += '"detectors".' if by_rows else '"angles".'
        return [f"the sinogram looks transposed. {mend}"] * bool(across < along / 5)
    centres = np.arange(len(values)) @ values / values.sum(axis=0)
    turn = np.radians(angles)
    design = np.column_stack([np.ones_like(turn), np.cos(turn), np.sin(turn)])
    fit, squares, rank, _ = np.linalg.lstsq(design, centres)
    if rank < 3 or np.abs(values[[0, -1]].mean(axis=1)).max() > 0.05 * values.max():
        return []
    error = math.sqrt(squares[0] / (len(turn) - 3) * np.linalg.inv(design.T @ design)[0, 0])
    if abs(fit[0] - axis) < max(0.3, 5 * error):
        return []
    return [f"the object turns about detector {fit[0]:.1f}, not {axis:g}. Set axis = {fit[0]:.1f}."]


def mesh_for_rays(
    rays: Array, nodes: int | None = None, margin: float = 0.0, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """A square about the origin that is as wide as the detectors, with a node for each."""
    ordered = rays[np.lexsort(rays.T[::-1])]
    gaps = np.diff(ordered[:, 1])[np.diff(ordered[:, 0]) == 0]
    reach = np.abs(rays[:, 1]).max() + margin
    if margin < 0 or (nodes is not None and nodes < 9):
        raise InputError("give 9 nodes or more, and a margin that is not negative.")
    if not reach or (nodes is None and not gaps.any()):
        raise InputError("the rays set no scale for a mesh. Give its nodes, or a mesh.")
    if nodes is None:
        cells = 2 * max(1, round(reach / np.median(gaps[gaps > 0])))
        if cells > _MOST_CELLS:
            raise InputError(f"a node a detector would take {cells:,}² nodes. Give fewer nodes.")
    else:
        cells = math.isqrt(nodes) - 1
    return rectangle([[-reach, reach]] * 2, cells, "quadrilateral", comm=comm)
