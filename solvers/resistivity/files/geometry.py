"""Where electrodes stand, from what files say of them."""

from pathlib import Path

import numpy as np

from fespde import Array, InputError

from ..geometry import extent, geometric_factors, in_boreholes
from .readings import note

# A line may stray from straight by this share of its length, and by this slope between neighbours.
STRAY, SIDESTEP = 0.02, 0.5


def levelled(path: Path, points: Array) -> Array:
    """From distances taped along the ground and heights, to x and z. The first keeps its x."""
    order = np.argsort(points[:, 0], kind="stable")
    taped, rise = np.diff(points[order], axis=0).T
    if np.any(steep := np.abs(rise) > taped):
        raise InputError(
            f"{path}: after {points[order][steep.argmax(), 0]:g} m along the ground, the height"
            " changes by more than the distance. Correct it, or mark the distances as horizontal."
        )
    x = points[:, 0].copy()
    x[order[1:]] = x[order[0]] + np.cumsum(np.sqrt(taped**2 - rise**2))
    return np.column_stack([x, points[:, 1]])


def draped(path: Path, along: Array, ground: Array, taped: bool) -> Array:
    """The x and z of electrodes at these distances, on a list of distances and heights."""
    if not np.isfinite(ground).all():
        raise InputError(f"{path}: a point of the topography is no number. Correct or remove it.")
    x, z = ground[np.argsort(ground[:, 0])].T
    slack = 1e-3 * np.ptp(along)
    if along.min() < x[0] - slack or along.max() > x[-1] + slack:
        note(
            path,
            f"the topography runs from {x[0]:g} to {x[-1]:g} m, but the electrodes from"
            f" {along.min():g} to {along.max():g} m. The ground beyond it is taken as level.",
        )
    places = np.r_[along, x[(along.min() < x) & (x < along.max())]]
    points = np.column_stack([places, np.interp(places, x, z)])
    return (levelled(path, points) if taped else points)[: len(along)]


def as_section(path: Path, points: Array) -> Array:
    """x, y and z as x and z, if all lie under one straight line. Else they stay as they are."""
    if points.shape[1] == 2:
        return points
    x, y, z = points.T
    if not np.ptp(y):
        return points[:, [0, 2]]
    if not np.ptp(x):
        return points[:, [1, 2]]
    plan = points[:, :2] - points[:, :2].mean(axis=0)
    along, across = np.linalg.svd(plan, full_matrices=False)[2] @ plan.T
    along = along if along[-1] >= along[0] else -along
    order, length = np.argsort(along), np.ptp(along)
    steps, sidesteps = np.diff(along[order]), np.abs(np.diff(across[order]))
    if np.abs(across).max() > STRAY * length or np.any(
        sidesteps > SIDESTEP * steps + 1e-6 * length
    ):
        return points
    note(path, "the electrodes stand on one line, so x is the distance along it from its start.")
    along[order] = np.r_[0, np.cumsum(np.hypot(steps, sidesteps))]
    return np.column_stack([along, z])


def is_on_ground(electrodes: Array) -> bool:
    """Whether they follow the ground, and stand neither down holes nor around a body."""
    return not in_boreholes(electrodes).any()


def is_surface_line(electrodes: Array) -> bool:
    return electrodes.shape[1] == 2 and is_on_ground(electrodes)


def flat_factors(electrodes: Array, abmn: Array) -> Array:
    """k in a half-space, also of rows yet to be screened. It is infinite for a reading of 0."""
    if not len(electrodes) or not np.ptp(electrodes, axis=0).any():
        return np.full(len(abmn), np.inf)
    with np.errstate(invalid="ignore"):
        factors = geometric_factors(electrodes, np.nan_to_num(abmn))
    return np.where(np.abs(factors) < 1e12 * extent(electrodes), factors, np.inf)
