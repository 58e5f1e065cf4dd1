"""Rows that are no measurements, though they read as numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...linalg.parallel import Array, Indices

Mask = NDArray[np.bool_]
# The ends of the integer types, and what well logs and SGeMS write.
_MARKERS = (32767, -32767, -32768, 65535, 2**31 - 1, -(2**31) + 1, -(2**31), 2**32 - 1)
_MARKERS_OF_PROGRAMS = (-999.25, -9966699)
_REPEATED_DIGIT = re.compile(r"-(\d)\1{2,}(\.\1+)?|-99(\.9+)?|999+(\.9+)?|-9+8")
_HUGE = 1e20  # GSLIB's 1e21, Surfer's 1.70141e38, the largest float, NetCDF's 9.97e36


def matches(values: Array, codes: Sequence[float]) -> Mask:
    """Programs print a huge marker with more digits or fewer."""
    found = np.isin(values, codes)
    for code in codes:
        if abs(code) >= _HUGE:
            found |= np.isclose(values, code, rtol=1e-5)
    return found


def no_data_markers(values: Array) -> Mask:
    """A customary marker such as −9999 that lies apart from all other values is no measurement."""
    known = ~np.isnan(values)
    distinct = np.unique(values[known])
    suspect = abs(distinct) >= _HUGE
    for end in {*range(len(distinct))[:4], *range(len(distinct))[-4:]}:
        number = distinct[end]
        customary = number in _MARKERS + _MARKERS_OF_PROGRAMS
        suspect[end] |= customary or bool(_REPEATED_DIGIT.fullmatch(f"{number:.7g}"))
    others = distinct[~suspect]
    if not others.size or not suspect.any():
        return np.zeros(values.shape, bool)
    low, high = others[0], others[-1]
    gap = np.maximum(low - distinct, distinct - high)
    apart = gap > 10 * (high - low)
    if len(others) >= 10:
        apart |= (distinct < 0) & ((low >= 0) | (gap > 2 * (high - low)))
    # Large numbers, such as densities of atoms, are measured too.
    apart &= (abs(distinct) < _HUGE) | (abs(distinct) > 1e6 * max(-low, high))
    return np.isin(values, distinct[suspect & apart])


def far_rows(points: Array, least: float) -> tuple[Indices, float]:
    """The few rows that lie `least` widths of the others from them, or more; and how many."""
    # Many readings at one place count once.
    places = (
        points[np.unique(_fingerprints(points), return_index=True)[1]]
        if points.size
        else points[:0]
    )
    if len(places) >= 8:
        centre = np.median(places, axis=0)
        radii = np.sort(abs(places - centre).max(axis=1))
        inner = radii[3 * len(radii) // 4 - 1 :]
        for k in np.flatnonzero(inner[1:] / (2 * least) > inner[:-1]):
            rows = np.flatnonzero(abs(points - centre).max(axis=1) > inner[k])
            return rows, float(inner[k + 1] / 2) / float(inner[k])
    return np.empty(0, int), 0.0


def repeats(keys: Sequence[NDArray[Any]], values: Array) -> tuple[Indices, Indices, bool]:
    """The rows that repeat earlier ones, those earlier rows, and whether they must be copies.

    keys: the columns that say which reading a row is. Where readings with equal keys differ, they
    are replicates, and some may agree by chance.
    """
    numbers = np.column_stack([*(key for key in keys if key.dtype.kind != "U"), values])
    if np.diff(np.sort(_fingerprints(np.nan_to_num(numbers)))).all():
        return np.empty(0, int), np.empty(0, int), True
    reading = _classes(keys, len(values))
    row = (
        _classes([reading, *values.T], len(values)) if reading.max() + 1 < len(values) else reading
    )
    _, first, counts = np.unique(row, return_index=True, return_counts=True)
    later = np.flatnonzero(first[row] != np.arange(len(row)))
    return later, first[row[later]], bool(row.max() == reading.max() or counts.min() > 1)


def _fingerprints(rows: Array) -> Array:
    """Equal for equal rows and seldom otherwise, and far quicker to sort."""
    return np.asarray(sum(column / (k + np.pi) ** 2 for k, column in enumerate(rows.T)))


def _classes(columns: Sequence[NDArray[Any]], count: int) -> Indices:
    """A number from 0 up for each row, which equal rows share."""
    classes = np.zeros(count, np.int64)
    for column in columns:
        if classes.max() + 1 < count:
            own = np.unique(column, return_inverse=True)[1]
            classes = np.unique(classes * count + own, return_inverse=True)[1]
    return classes


def calls_for_logs(values: Array) -> bool:
    """Whether values are skewed beyond chance, not negative, and far less skewed as logs."""
    positive = values[values > 0]
    if len(positive) < max(15, 0.7 * values.size) or values.min() < 0:
        return False
    skewness = _skewness(positive / positive.max())
    beyond_chance = skewness > max(1.0, 2.5 * np.sqrt(6 / len(positive)))
    return bool(beyond_chance and abs(_skewness(np.log(positive))) < 0.6 * skewness)


def _skewness(values: Array) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**3) / (centred.std() ** 3 or 1.0))
