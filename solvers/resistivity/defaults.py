"""The prior, the noise and the mesh of a survey that asks for none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

import fespde

from .geometry import (
    Quads,
    checked_electrodes,
    extent,
    note_guessed_surface,
    pair_distances,
    quads_of,
    surface_points,
)
from .mesh import Drawing

MAIN, RESISTANCE, APPARENT = "resistivity", "resistance", "apparent resistivity"
READINGS = RESISTANCE, APPARENT
# Readings are fitted no closer than the mesh computes them.
_MODEL_ERROR = 0.005
Sets = Sequence[fespde.Observations]


def has_remote_pair(quads: Quads) -> bool:
    """Whether a reading is one potential, which feels the ground much farther than a difference."""
    return bool(np.any(np.count_nonzero(quads, axis=1) == 2))


def unknowns(observations: Sets, electrodes: Any = None, closed: bool = False) -> dict[str, Any]:
    """Open ground lies in layers, so the ranges along and across them are learned."""
    solid = np.ndim(electrodes) == 2 and np.shape(electrodes)[1] == 3
    layered = {} if closed else {"anisotropic": "vertical" if solid else True}
    return {MAIN: {"type": "matern", "positive": True, **layered}}


def prepared(observations: Sets, planned: bool = False) -> list[fespde.Observations]:
    """The sets, with a robust noise to be learned for measured ones that state none."""
    return [s if planned or s.noise is not None else _with_noise(s) for s in observations]


def _with_noise(data: fespde.Observations) -> fespde.Observations:
    stated = data.errors.stated
    if data.quantity == MAIN:
        # A log is sampled far more finely than a mesh, whose misses of it go together.
        return replace(data, errors=replace(fespde.Noise(along="space", transform="log"), **stated))
    if data.quantity not in READINGS or "transform" in stated:
        return data
    # Stated errors tell which readings are worse. The share that all have in common is learned.
    shares = np.nan_to_num(data.columns.get("error", np.zeros(data.size)).astype(float))
    floor = (shares - shares.min(initial=np.inf)) * np.abs(data.values)
    floor[data.values == 0] = np.abs(data.values[data.values != 0]).min(initial=1.0)
    usual: dict[str, Any] = {"relative": "learn", "tails": "learn", "by_ratio": True}
    usual["least_relative"] = _MODEL_ERROR
    return replace(data, noise=floor if floor.any() else 0.0, errors=fespde.Noise(**usual | stated))


def mesh_for(
    observations: Sets,
    electrodes: Any = None,
    surface: Any = None,
    closed: bool = False,
    *,
    fineness: float = 1.0,
    depth: float | None = None,
    layers: Sequence[float] = (),
    contacts: Sequence[float] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fespde.Mesh:
    """A mesh with a node at each electrode, and the boundaries "surface" and "far".

    fineness: 2 halves the size of every cell.
    depth: how far from the electrodes the cells stay fine; by default a third of the widest array.
    layers, contacts: the heights of known level interfaces, and the x of upright ones. The mesh
        follows them, and its regions are zone1, zone2, ..., from left to right and then downward.
    """
    points = checked_electrodes(electrodes)
    if not 0.25 <= fineness <= 8 or not (depth is None or depth > 0):
        raise fespde.InputError("the mesh's fineness lies from 0.25 to 8, and its depth above 0.")
    readings = [quads_of(each, points) for each in observations if each.quantity in READINGS]
    quads = np.vstack([np.empty((0, 4), np.int64), *readings])
    logs = [each for each in observations if each.quantity not in READINGS]
    if wrong := [each.name for each in logs if each.points.shape[1] != points.shape[1]]:
        raise fespde.InputError(
            f"{wrong[0]}: give {points.shape[1]} coordinates, as the electrodes have."
        )
    logged = np.vstack([points[:0], *(each.points for each in logs)])
    if surface is None and not closed:
        note_guessed_surface(points)
    ground = None if closed else surface_points(points, surface)
    spans = pair_distances(points, quads)
    depth = depth or (spans[np.isfinite(spans)].max(initial=0) or extent(points)) / 3
    reach = extent(points) + (0 if ground is None else ground[:, -1].max() - points[:, -1].max())
    reach *= 30 if has_remote_pair(quads) else 5
    if has_remote_pair(quads) and points.shape[1] == 3:
        fineness *= 1.3  # the errors of coarse, distant cells cancel only in differences
    drawing = Drawing(points, ground, logged, reach, depth, fineness, layers, contacts)
    return fespde.generate_mesh(drawing, comm=comm)
