"""The uniform, endless aquifer that fits the readings best. It sizes the mesh and starts a run."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fespde import Array, Observations

from .readings import NONE, Readings
from .wells import NO_PUMPING, Pumping, Wells

_MARGIN = 10  # on √(4Dt): the edge stays unfelt for ten times as long as the test, or more
_LEAST = 20  # times the distance between the wells


class Uniform(NamedTuple):
    """T and S, or in 3D the conductivity and the specific storage. NaN if nothing tells."""

    flow: float = math.nan
    storage: float = math.nan


def fit_uniform(readings: Readings) -> Uniform:
    """By least squares, with Theis's solution, or in 3D that of a point."""
    steps, wells, places = readings.steps, readings.wells, readings.place[readings.steps.row]
    distances = np.linalg.norm(readings.points[places] - readings.points[steps.well], axis=1)
    distances = np.fmax(distances, wells.radius[steps.well])
    usable = (places != NONE) & np.isfinite(steps.lag) & (distances > 0)
    # A pumped well's own level holds its skin, so it is the last resort.
    others = usable & ~np.isin(steps.row, readings.own_steps.row)
    if not (usable := others if others.any() else usable).any():
        return Uniform()
    row, change, lag, r = (x[usable] for x in (steps.row, steps.change, steps.lag, distances))
    rows, row = np.unique(row, return_inverse=True)
    is_head, series = readings.quantity[rows] == "head", readings.place[rows]

    def levelled(values: Array) -> Array:
        """Heads tell only by their changes."""
        sums, counts = np.bincount(series, values * is_head), np.bincount(series, is_head)
        return np.where(is_head, sums[series] / np.maximum(counts[series], 1) - values, values)

    data = levelled(readings.values[rows])

    def fitted(diffusivity: float) -> tuple[float, float]:
        """The share of the data's squares that is explained, and the T that does it."""
        u = r**2 / (4 * diffusivity * lag)
        curve = special.exp1(u) if readings.points.shape[1] == 2 else special.erfc(u**0.5) / r
        drawdown = np.bincount(row, change * curve / (4 * np.pi))
        shape = levelled(np.where(is_head, -drawdown, drawdown))
        if (overlap := float(shape @ data)) <= 0 or (size := float(shape @ shape)) < 1e-200:
            return 0.0, math.nan
        return overlap**2 / size, size / overlap

    # From a front that has just arrived at the last reading, to one long past at the first.
    logs = np.linspace(np.log(np.min(r**2 / lag) / 20), np.log(np.max(r**2 / lag) * 1e4), 41)
    for _ in range(3):
        best = logs[np.argmax([fitted(math.exp(x))[0] for x in logs])]
        logs = np.linspace(max(best - np.ptp(logs[:2]), logs[0]), best + np.ptp(logs[:2]), 11)
    flow = fitted(math.exp(best))[1]
    return Uniform(flow, flow / math.exp(best))


def reach(
    observations: Sequence[Observations],
    wells: Wells,
    pumping: Pumping | None,
    given: Mapping[str, Any],
) -> float:
    """How far from the wells a mesh should reach, so that no reading feels its edge.

    given: the model's keys. Where they state T and S as numbers, those count too.
    """
    readings = Readings(observations, wells, pumping or NO_PUMPING, wells.points.shape[1])
    numbers = {k: float(v) for k, v in given.items() if isinstance(v, Real) and float(v) > 0}
    fit = fit_uniform(readings)
    flow = numbers.get("transmissivity", numbers.get("conductivity", fit.flow))
    storage = numbers.get("storativity", numbers.get("specific_storage", fit.storage))
    longest = readings.steps.lag[np.isfinite(readings.steps.lag)].max(initial=0.0)
    diffusivity = np.fmax(flow / storage, fit.flow / fit.storage)
    least = _LEAST * max(readings.width, np.nanmax(wells.radius, initial=0.0))
    if np.isnan(diffusivity) or not longest:  # cells grow so fast that distance is cheap
        return float(_LEAST * least)
    return float(np.clip(_MARGIN * np.sqrt(4 * diffusivity * longest), least, 1e4 * least))
