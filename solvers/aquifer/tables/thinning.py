"""A logger's many readings, as the few that tell as much."""

import warnings

import numpy as np
from numpy.typing import NDArray

from fespde import Array, InputError, Observations

from ..wells import Pumping
from .clock import series_of
from .columns import Names

_LONG = 100  # readings in a series
_CHANGE = 0.05  # of a test's largest rate: less is a meter's jitter


def places_of(data: Observations) -> Names:
    """Each reading's well or boundary, or else its point in words."""
    named = [data.columns[key] for key in ("well", "boundary") if key in data.columns]
    if named and ((named[0] != "").all() or not data.placed):
        return named[0].astype(str)
    points = np.array([", ".join(f"{x:.10g}" for x in point) for point in data.points], str)
    return np.where(named[0] != "", named[0], points) if named else points


def thinned(data: Observations, pumping: Pumping, per_decade: int) -> Observations:
    """Spread evenly in the logarithm of the time since the last change of rate."""
    time, notes = data.columns["time"], []
    if time.dtype.kind == "U":  # every cell is blank
        return data
    tests = data.columns.get("test", np.full(len(time), ""))
    kept, (early, untimed) = np.ones(len(time), bool), np.zeros((2, len(time)), bool)
    for rows in series_of(tests, places_of(data)):
        changes = _changes(pumping, tests[rows[0]])
        timed = np.isfinite(time[rows])
        untimed[rows], rows = ~timed & timed.any(), rows[timed]
        if data.quantity == "drawdown" and changes.size:
            early[rows] = time[rows] <= changes[0]
            rows = rows[~early[rows]]
        if per_decade and len(rows) > _LONG and changes.size:
            kept[rows] = _spread(time[rows], changes, per_decade)
    if early.all():
        raise InputError(f"{data.name}: every reading is from before the pumping. Check the times.")
    if np.any(data.values[early]) or np.any(time[early] < 0):
        notes.append(f"skipped {early.sum():,} readings from before the pump started.")
    if not kept.all():
        notes.append(
            f"thinned {np.sum(~early):,} readings to {np.sum(kept & ~early):,}, with {per_decade}"
            " for each tenfold time since the last change of rate. Set thin = 0 to keep all."
        )
    if untimed.any():
        notes.append(f"skipped {untimed.sum():,} readings whose time is missing from a series.")
    if (blank := np.isnan(time) & ~untimed).any() and not blank.all():
        notes.append(f"{blank.sum():,} readings have no time, and are taken to be steady.")
    for note in notes:
        warnings.warn(f"{data.name}: {note}", stacklevel=2)
    return data.select(kept & ~early & ~untimed)


def _changes(pumping: Pumping, test: str) -> Array:
    """When the pumping of a test begins, and when it changes much."""
    own = (pumping.test == test) | (len(pumping.tests) == 1)
    steps, times = abs(pumping.steps[own]), pumping.time[own]
    if not steps.any():
        return np.empty(0)
    large = steps > _CHANGE * abs(pumping.rate[own]).max()
    return np.unique([times[steps > 0].min(), *times[large]])


def _spread(time: Array, changes: Array, per_decade: int) -> NDArray[np.bool_]:
    """The middle reading of each interval, and the last one before each change."""
    order = np.argsort(time, kind="stable")
    period = np.searchsorted(changes, time[order] * (1 - 1e-12)) - 1
    lag = np.where(period < 0, 1.0, time[order] - changes[period])
    interval = np.floor(per_decade * np.log10(lag) + 1e-6)
    ends = np.flatnonzero(np.r_[(np.diff(period) != 0) | (np.diff(interval) != 0), True])
    kept = np.zeros(len(time), bool)
    kept[order[(np.r_[0, ends[:-1] + 1] + ends) // 2]] = True
    kept[order[np.r_[np.diff(period) != 0, True]]] = True
    return kept
