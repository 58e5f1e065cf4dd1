"""A field from a table of its values at any points."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from ...errors import InputError
from ...fem.boundaries import bounds_of, describe_bounds
from ...linalg.parallel import Array, on_root
from .coordinates import Frame
from .measurements import read_measurements
from .tables import Table

if TYPE_CHECKING:
    from ...fem.space import FieldSpace


def read_field(path: Path, space: "FieldSpace", crs: str = "") -> tuple[Array, list[str]]:
    """The field, and warnings. It is linear between the points, and the nearest value beyond."""
    nodes, bounds = space.layout.gather(space.points), space.mesh.bounds

    def read() -> tuple[Array, list[str]]:
        frame = Frame(space.mesh.dimension, crs)
        found = read_measurements(Table.read(path), "field", frame=frame, screened=False)
        points, values = found.observations.points, found.observations.values
        if values.ndim > 1:
            raise InputError(f"{path}: a field has one value a point. Call its column value.")
        box = bounds_of(points)
        if (box[:, 0] > bounds[:, 1]).any() or (box[:, 1] < bounds[:, 0]).any():
            raise InputError(
                f"{path}: its points span {describe_bounds(box)}, but the mesh"
                f" {describe_bounds(bounds)}. Check the units and the order of the coordinates."
            )
        distance, nearest = KDTree(points).query(nodes)
        field, between = values[nearest], distance > 1e-9 * np.ptp(bounds, axis=1).max()
        linear = _linear(points, values, nodes[between])
        field[between] = np.where(np.isnan(linear), field[between], linear)
        notes = list(found.warnings)
        if beyond := np.isnan(linear).sum():
            notes.append(
                f"{path.name}: {beyond:,} of the {len(nodes):,} nodes lie beyond its points, and"
                " take the nearest value."
            )
        return field, notes

    field, notes = on_root(space.comm, read)
    return field[space.layout.owned], notes


def _linear(points: Array, values: Array, targets: Array) -> Array:
    """The piecewise linear interpolant, which is NaN outside the points' convex hull."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.asarray(np.interp(targets[:, 0], points[order, 0], values[order], np.nan, np.nan))
    with suppress(QhullError):  # too few points, or all in a plane
        if len(targets):
            centre = points.mean(axis=0)  # Qhull loses digits on map coordinates
            return np.asarray(LinearNDInterpolator(points - centre, values)(targets - centre))
    return np.full(len(targets), np.nan)
