"""Readings and their fit against time, with a graph for each well or place."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...inference.core.summary import Fit
from ...linalg.parallel import Indices
from ...models.observations import Observations
from ..tables.headers import with_unit
from .charts import residuals
from .pictures import COLORS, WIDTH, grid, label_logarithms, thinned

MOST_SERIES = 12
_LABELS = ("well", "test")


def series_figure(fit: Fit) -> tuple[Figure, str] | None:
    """The figure and its caption, if the set has times."""
    data = fit.observations
    if (times := _times(data)) is None:
        return None
    series, r = _series(data), residuals(fit)
    caption = f"{data.name}: readings (dots) and the model at the estimate, against time."
    if len(series) > MOST_SERIES:
        caption += f" Of {len(series):,} series, the {MOST_SERIES} that fit worst are drawn."
        series = sorted(series, key=lambda rows: -np.mean(r[rows] ** 2))[:MOST_SERIES]
    columns = 2 if len(series) == 4 else min(len(series), 3)
    figure, axes = grid(len(series), columns, WIDTH / max(columns, 1.5), 2.5 + 0.7 * (columns < 3))
    for ax, rows in zip(axes, series, strict=True):
        _draw(ax, fit, times, rows[np.argsort(times[rows], kind="stable")])
    return figure, caption


def _times(data: Observations) -> NDArray[Any] | None:
    """As numbers, or as dates where they are ISO text."""
    times = data.columns.get("time")
    if times is not None and times.dtype.kind == "U":
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # of time zones
            times = times.astype("datetime64[s]")
    if times is None or times.dtype.kind == "U" or len(np.unique(times)) < 2:
        return None
    return times


def _labels(data: Observations) -> dict[str, NDArray[Any]]:
    """The columns that tell series apart. Another is one only if a time recurs without it."""
    labels = {key: data.columns[key] for key in _LABELS if key in data.columns}

    def distinct(*more: NDArray[Any]) -> int:
        return int(_numbered(*data.points.T, *labels.values(), *more).max()) + 1

    for key, column in data.columns.items():
        parts_them = distinct(data.columns["time"], column) > distinct(data.columns["time"])
        if parts_them and 2 * distinct(column) <= len(column):
            labels[key] = column
    return labels


def _numbered(*columns: NDArray[Any]) -> Indices:
    codes = np.column_stack([np.unique(each, return_inverse=True)[1] for each in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _series(data: Observations) -> list[Indices]:
    """The rows of each, or all rows as one if few places are read twice."""
    numbers = _numbered(np.zeros(len(data.values)), *_labels(data).values(), *data.points.T)
    if 2 * (numbers.max() + 1) > len(numbers):
        return [np.arange(len(numbers))]
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def _title(data: Observations, rows: Indices) -> str:
    """What the rows have in common."""
    shared = {k: c[rows[0]] for k, c in data.columns.items() if np.all(c[rows] == c[rows[0]])}
    named = [key for key in _LABELS if key in shared]
    named = named or [key for key in shared if np.any(data.columns[key] != shared[key])][:2]
    words = [f"{key} {shared[key]}"[:24] for key in named]
    if data.placed and "well" not in named and not np.ptp(data.points[rows], axis=0).any():
        words.insert(0, f"({', '.join(f'{x:.7g}' for x in data.points[rows[0]])})")
    return ", ".join(words)


def _draw(ax: Axes, fit: Fit, times: NDArray[Any], rows: Indices) -> None:
    data, title = fit.observations, _title(fit.observations, rows)
    rows = rows[thinned(len(rows))]
    t, one_place = times[rows], not np.ptp(data.points[rows], axis=0).any()
    style = "-" if one_place and 2 * len(np.unique(t)) > len(t) else "_"
    measured, fitted = (x[rows].reshape(len(rows), -1).T for x in (data.values, fit.predicted))
    for k, (readings, model) in enumerate(zip(measured, fitted, strict=True)):
        color = COLORS[k % len(COLORS)]
        ax.plot(t, readings, ".", color=color, ms=5 if len(t) < 300 else 2, alpha=0.7)
        ax.plot(t, model, style, color=color if len(measured) > 1 else COLORS[1], lw=1.3)
    ax.set(title=title, xlabel="time", ylabel=with_unit(data.quantity, data.unit))
    if t.dtype.kind == "M":
        dates = ConciseDateFormatter(ax.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(dates)
    elif t[0] > 0 and t[-1] > 50 * t[0] and np.median(t) < t[-1] / 4:  # most readings are early
        ax.set_xscale("log")
        label_logarithms(ax.xaxis)
