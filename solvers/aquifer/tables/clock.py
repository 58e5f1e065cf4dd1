"""Dates and clock times, as seconds. What can be read in two ways is kept in both."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fespde import Array, InputError, Table

from .columns import Column

Order = Literal["day first", "month first"]
ORDERS: tuple[Order, Order] = ("day first", "month first")
DAY, HOUR = 86400.0, 3600.0
_CLOCK = re.compile(
    r"(?:(?<![\d:.])|(?<=\.)(?<!\d\.))(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|[+-]\d\d:?\d\d)?$"
)
_DAY_0 = datetime(2000, 1, 1).toordinal()  # near, so that seconds keep their fractions
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30).toordinal()
_BLANK = ("", "na", "n/a", "nan", "-", "#n/a")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")


@dataclass(frozen=True, eq=False)
class Moments:
    """Seconds, for each order of day and month that the cells allow. A blank is NaN.

    dated: whether they have days, and are not times of day alone.
    zoned: whether they state their offset from UTC.
    """

    seconds: Mapping[Order, Array]
    dated: bool
    zoned: bool = False

    @property
    def any(self) -> Array:
        return next(iter(self.seconds.values()))


def is_clock(column: Column) -> bool:
    """Whether it holds dates or times of day, and not numbers."""
    cells = [cell for cell in column.text[:200] if cell.lower() not in _BLANK]
    return any(re.search(r"\d:\d\d|\d[-/. ]\w+[-/., ]+\d\d", cell) for cell in cells)


def moments(time: Column | None, date: Column | None, order: Order | None) -> Moments:
    """From one column or two. A date that is left blank is the one above."""
    first = time or date
    assert first
    table, count = first.table, len(first.table)
    cells = [c.text.tolist() if c else [""] * count for c in (date, time)]
    found = {each: np.full(count, np.nan) for each in ((order,) if order else ORDERS)}
    above, undated, zones = "", [], set()
    for row, pair in enumerate(zip(*cells, strict=True)):
        day, clock = ("" if cell.lower() in _BLANK else cell.lower() for cell in pair)
        if not (clock if time else day):
            continue
        own, seconds, zoned = _split(clock or day)
        text = (_split(day)[0] if day and clock else own) or above * bool(date)
        zones.add(zoned)
        undated += [row] * (not text)
        days = _days(text) if text else dict.fromkeys(ORDERS, 0)
        if seconds is None and date and time:
            days = {}
        found = {each: values for each, values in found.items() if each in days}
        if not found:
            raise table.error(
                f"'{' '.join(pair).strip()}' is no date or time{f', {order}' * bool(order)}, or is"
                " not written as those above are. Write it like 2024-03-25 14:30:00.",
                row,
            )
        for each, values in found.items():
            values[row] = DAY * days[each] + (seconds or 0.0)
        above = text
    dated = len(undated) < np.isfinite(next(iter(found.values()))).sum()
    if dated and undated:
        raise table.error("this time has no date, though others have. Add it.", undated[0])
    if len(zones) > 1:
        raise table.error("only some of the times state their zone. Give all one, or none.")
    return Moments(found, dated, True in zones)


def _split(cell: str) -> tuple[str, float | None, bool]:
    """What stands before the time of day, that in seconds, and whether it has a zone."""
    if not (match := _CLOCK.search(cell)):
        return cell, None, False
    hours, minutes, seconds, half, zone = match.groups()
    total = HOUR * (int(hours) % 12 + 12 * (half == "p") if half else int(hours))
    total += 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    if zone and zone[0] in "+-":
        total -= int(f"{zone[0]}1") * (HOUR * int(zone[1:3]) + 60 * int(zone[-2:]))
    before = re.sub(r"(?<=\d)t$", "", cell[: match.start()]).strip(" ,")
    if lasted := re.fullmatch(r"(\d+) days?", before):  # a spreadsheet's duration
        return "", total + DAY * int(lasted[1]), False
    return before, total, bool(zone)


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[Order, int]:
    """The number of the day, in each order that gives one."""
    if re.fullmatch(r"[2-6]\d{4}", text):  # a spreadsheet's count of days
        return dict.fromkeys(ORDERS, _SPREADSHEET_DAY_0 + int(text) - _DAY_0)
    words = " ".join(re.findall(r"[^\W_]+", text))
    forms: dict[Order, Sequence[str]] = dict.fromkeys(ORDERS, ("%Y %m %d", *_NAMED))
    if re.fullmatch(r"\d\d? \d\d? \d+", words):
        forms = {"day first": ("%d %m %Y", "%d %m %y")}
        forms["month first"] = forms["day first"] if "." in text else ("%m %d %Y", "%m %d %y")
    found: dict[Order, int] = {}
    for order, choices in forms.items():
        for form in choices:
            with suppress(ValueError):
                found.setdefault(order, datetime.strptime(words, form).toordinal() - _DAY_0)
    return found


def agreed(readings: Sequence[Array], table: Table) -> Array:
    """The times, if they are the same whether days or months come first."""
    for other in readings[1:]:
        if not np.allclose(other, readings[0], rtol=0, atol=1e-3, equal_nan=True):
            raise InputError(
                f"{table.path}: the dates can be read day first or month first, and the times"
                ' then differ. Say which in [model]: dates = "day first" or "month first".'
            )
    return readings[0]


def through_midnights(seconds: Array, series: Sequence[NDArray[np.intp]], table: Table) -> Array:
    """Times of day as seconds from the first day's start. Each series is in the order of time."""
    result, crossings = seconds.copy(), []
    for rows in series:
        rows = rows[np.isfinite(seconds[rows])]
        steps = np.diff(seconds[rows])
        for row in rows[1:][(steps < 0) & (steps > -HOUR)]:
            raise table.error("the time goes back. Sort the rows by time, or add dates.", row)
        result[rows[1:]] += DAY * np.cumsum(steps < 0)
        crossings += rows[1:][steps < 0].tolist()
    if crossings:
        warnings.warn(
            f"{table.path.name}, {table.where(np.unique(crossings))}: the clock goes back, which is"
            " taken for the next day. If it is not, add dates.",
            stacklevel=2,
        )
    return result


def series_of(*labels: NDArray[np.str_]) -> list[NDArray[np.intp]]:
    """The rows that agree in all the labels, in their order."""
    key = np.zeros(len(labels[0]), np.intp)
    for label in labels:
        key = np.unique(key * len(key) + np.unique(label, return_inverse=True)[1], False, True)[1]
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
