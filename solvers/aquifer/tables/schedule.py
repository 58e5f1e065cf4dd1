"""The table of rates, and the clock that it sets for each test."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fespde import Array, InputError, Table

from ..wells import Pumping, Wells
from .clock import DAY, HOUR, Moments, Order, agreed, is_clock, moments, series_of
from .clock import through_midnights as midnights
from .columns import Column, Names, find, find_all, matched, require
from .units import RATE, TIME, Units


@dataclass(frozen=True, eq=False, init=False)
class Schedule(Pumping):
    """`starts` has the moment of time 0 for each of the `tests`, if the table gave moments."""

    starts: Moments | None


class Times(NamedTuple):
    """A table's columns of time: one of numbers, one of clock times, and one of dates."""

    elapsed: Column | None
    clock: Column | None
    date: Column | None

    @classmethod
    def of(cls, table: Table, role: str = "time", date: str = "date") -> "Times":
        clocks = [column for column in find_all(table, role) if is_clock(column)]
        numbers = [column for column in find_all(table, role) if column not in clocks]
        for columns in (each for each in (numbers, clocks) if len(each) > 1):
            raise table.error(
                f"'{columns[0].heading}' and '{columns[1].heading}' could each be the {role}."
                " Remove or rename one."
            )
        return cls(next(iter(numbers), None), next(iter(clocks), None), find(table, date))

    @property
    def columns(self) -> list[Column]:
        return [column for column in self if column]


def in_time_unit(seconds: Array, units: Units, table: Table) -> Array:
    if not units.time:
        raise table.error(
            "has clock times, so the rates must state their unit. Add it to their heading, as in"
            ' "rate (L/s)", or give units = "m, d" in [model] if they are in m³/d.'
        )
    return seconds.round(4) / Units(time="s").factor(units.time, TIME, "")


def read_schedule(table: Table, wells: Wells, units: Units, order: Order | None) -> Schedule:
    rates, well, test = require(table, "rate"), find(table, "well"), find(table, "test")
    names = matched((well or require(table, "well")).text, wells.names)
    tests = test.text if test else np.full(len(table), "")
    rate, begin, end = (
        rates.converted(units, RATE),
        Times.of(table),
        Times.of(table, "end", "end date"),
    )
    for row in np.flatnonzero(~np.isin(names, wells.names)):
        wells.find(names[row], f"{table.path}, {table.where(np.array([row]))}")
    for row in np.flatnonzero(np.isnan(rate)):
        raise table.error("the rate is missing. Fill it in, with 0 where the pump stops.", row)
    for row in np.flatnonzero((tests == "") & (tests != "").any()):
        raise table.error("the test is missing. Fill it in.", row)

    time, stop, starts = np.zeros(len(table)), np.full(len(table), np.nan), None
    if begin.clock or (begin.date and not begin.elapsed):
        time, stop, starts = _by_the_clock(begin, end, tests, names, order)
        time, stop = (in_time_unit(seconds, units, table) for seconds in (time, stop))
    else:
        if begin.elapsed:
            time = begin.elapsed.converted(units, TIME)
        if end.clock or end.date:
            raise table.error("the pump stops at a clock time, so give its start as one too.")
    if end.elapsed:
        stop = end.elapsed.converted(units, TIME)
    if duration := find(table, "duration"):
        stop = np.where(np.isnan(stop), time + duration.converted(units, TIME), stop)
    for row in np.flatnonzero(np.isnan(time)):
        raise table.error("the time is missing. Fill it in.", row)
    for row in np.flatnonzero(stop <= time):
        raise table.error("the pump stops before it starts. Correct the times.", row)
    _doubt_the_rest(table, [rates, well, test, duration, *begin, *end])

    # A step's end needs no row of its own where the next step begins.
    ends = [
        row
        for row in np.flatnonzero(np.isfinite(stop))
        if not np.any(
            (tests == tests[row]) & (names == names[row]) & np.isclose(time, stop[row], 1e-9, 0)
        )
    ]
    rows = np.r_[np.arange(len(table)), ends].astype(int)
    try:
        found = Schedule(
            names[rows], np.r_[rate, 0 * rate[ends]], np.r_[time, stop[ends]], tests[rows]
        )
    except InputError as error:
        raise table.error(str(error)) from None
    vars(found).update(starts=starts)
    return found


def _by_the_clock(
    begin: Times, end: Times, tests: Names, wells: Names, order: Order | None
) -> tuple[Array, Array, Moments]:
    """Each row's start and stop, in seconds since its test's first start, and those starts."""
    table, on = begin.columns[0].table, moments(begin.clock, begin.date, order)
    if not on.dated:
        each_test = series_of(tests)
        seconds = midnights(on.any, series_of(tests, wells), table)
        for rows in each_test:
            seconds[rows] += DAY * (seconds[rows] < seconds[rows[0]] - 12 * HOUR)
        on = replace(on, seconds=dict.fromkeys(on.seconds, seconds))
    names = list(dict.fromkeys(tests.tolist()))
    which = np.array([names.index(test) for test in tests])
    starts = {
        key: np.array([np.fmin.reduce(seconds[tests == name]) for name in names])
        for key, seconds in on.seconds.items()
    }
    since = {key: on.seconds[key] - starts[key][which] for key in starts}
    stops = {key: np.full(len(table), np.nan) for key in starts}
    if end.clock or end.date:
        off = moments(end.clock, end.date, order)
        if (off.dated and not on.dated) or not (shared := [k for k in starts if k in off.seconds]):
            raise table.error("its starts and its stops are dated differently. Write them alike.")
        lasts = {key: off.seconds[key] - on.seconds[key] for key in shared}
        stops = {k: since[k] + (x if off.dated else x % DAY) for k, x in lasts.items()}
    time = agreed([since[key] for key in stops], table)
    kept = {key: starts[key] for key in stops}
    return time, agreed([*stops.values()], table), replace(on, seconds=kept)


def _doubt_the_rest(table: Table, used: list[Column | None]) -> None:
    """A time under a heading that is not known would leave the pump running from 0 for ever."""
    taken = {column.index for column in used if column}
    for j, heading in enumerate(table.headings):
        if j not in taken and heading and table.text(j)[0][:1].isdigit():
            warnings.warn(
                f"{table.path.name}: '{heading}' is not used. If it says when the pump starts or"
                " stops, call it time or end.",
                stacklevel=2,
            )


def elapsed(
    times: Times, tests: Names, series: Names, pumping: Pumping, units: Units, order: Order | None
) -> Array:
    """The time of each row of readings on its test's clock. `series` tells the rows' places."""
    table, starts = times.columns[0].table, getattr(pumping, "starts", None)
    if times.elapsed and not (starts and times.clock):
        return times.elapsed.converted(units, TIME)
    read = moments(times.clock, times.date, order)
    if not starts:
        return in_time_unit(_durations(times, read), units, table)
    if read.zoned != starts.zoned:
        raise table.error("the times state their zone in only one of the tables. Make them alike.")
    which = np.zeros(len(table), int)
    if len(known := pumping.tests) > 1:
        for row in np.flatnonzero(~np.isin(tests, known)):
            raise table.error(f"give this row's test, one of: {', '.join(known)}.", row)
        which = np.array([known.index(test) for test in tests])
    if not read.dated:
        groups = series_of(tests, series)
        seconds = midnights(read.any, groups, table) - starts.any[which] % DAY
        for rows in groups:  # the first reading may follow the start across midnight
            seconds[rows] += DAY * (np.fmin.reduce(seconds[rows]) < -12 * HOUR)
        return in_time_unit(seconds, units, table)
    shared = [(key, key) for key in read.seconds if key in starts.seconds]
    candidates = []
    for ours, theirs in shared or [(a, b) for a in read.seconds for b in starts.seconds]:
        seconds = read.seconds[ours] - starts.seconds[theirs][which]
        for rows in [] if starts.dated else series_of(which.astype(str)):
            seconds[rows] -= DAY * np.round(np.fmin.reduce(seconds[rows]) / DAY)
        candidates.append(seconds)
    return in_time_unit(agreed(candidates, table), units, table)


def _durations(times: Times, read: Moments) -> Array:
    """A stopwatch's readings, such as 00:01:30."""
    column = times.clock or times.columns[0]
    form = column.unit.lower().replace(" ", "")
    if not read.dated and form in ("mm:ss", "min:s", "min:sec", "m:s"):
        return read.any / (1 if any(cell.count(":") > 1 for cell in column.text) else 60)
    whole = form.startswith("h") or all(cell.count(":") != 1 for cell in column.text)
    named = "elapsed" in column.heading.lower() or np.fmin.reduce(read.any) < HOUR
    if read.dated or not named:
        raise column.table.error(
            f"'{column.heading}' has dates or clock times, so the pumping table must say when the"
            " pump started. Give it a column time, such as 2024-03-25 14:30."
        )
    if not whole:
        raise column.table.error(f"say whether '{column.heading}' is in (hh:mm) or (mm:ss).")
    return read.any
