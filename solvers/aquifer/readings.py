"""What each row of the data reads: of which quantity, where, in which test, and when."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fespde import Array, InputError, Observations

from .wells import Pumping, Wells, as_names, find

FLOWS = ("drawdown", "head", "discharge")
NONE = -1  # as a test, the aquifer at rest
Rows = NDArray[np.intp]


class Steps(NamedTuple):
    """A row of the data feels a `change` in the rate of a `well`, which was a `lag` ago."""

    row: Rows
    well: Rows
    change: Array
    lag: Array

    def select(self, mask: NDArray[np.bool_]) -> "Steps":
        return Steps(self.row[mask], self.well[mask], self.change[mask], self.lag[mask])


class Readings:
    """A row each, through all the sets. Those of a property, such as T, have only a quantity.

    place: a row of `points`, whose first ones are the wells; NONE for a discharge.
    boundary: that of a discharge.
    time: infinite for a steady reading.
    """

    def __init__(
        self, sets: Sequence[Observations], wells: Wells, pumping: Pumping, dimension: int
    ) -> None:
        self.wells, self.pumping = wells, pumping
        self.points = wells.points[:, :dimension].reshape(-1, dimension)
        sizes = [each.size for each in sets]
        self.size, ends = sum(sizes), np.cumsum(sizes)
        self.quantity = np.repeat(np.array([each.quantity for each in sets], str), sizes)
        self.values = np.concatenate([[], *(each.values.ravel() for each in sets)])
        self.place, self.test = np.full((2, self.size), NONE)
        self.time, self.boundary = np.full(self.size, np.inf), np.full(self.size, "", object)
        self.sets = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        for each, rows in zip(sets, self.sets, strict=True):
            if each.size != len(each.values):
                raise InputError(f"{each.name}: a {each.quantity} is one number a row.")
            if each.quantity not in FLOWS:
                continue
            self.time[rows] = _times(each)
            self.test[rows] = self._tests(each, self.time[rows])
            if each.quantity == "discharge":
                self.boundary[rows] = _column(each, "boundary", "the boundary or river of each")
            else:
                self.place[rows] = self._places(each)
        self._require_one_meaning(sets)
        self.steps = self._steps()

    def _places(self, data: Observations) -> Rows:
        places, d = np.full(data.size, NONE), self.points.shape[1]
        names = as_names(data.columns.get("well", np.full(data.size, "")))
        # With coordinates of its own, a reading may name a well that the table does not have.
        listed = np.isin(names, self.wells.names) | (not data.placed)
        if not data.placed:
            _column(data, "well", "x and y, or the well, of each")
        places[listed] = self.wells.find(names[listed], data.name)
        if listed.all():
            return places
        if data.points.shape[1] != d:
            raise InputError(f"{data.name}: give each point {d} coordinates, as the mesh has.")
        points, count = data.points[~listed], len(self.wells.names)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        numbers = len(self.points) + np.arange(len(distinct))
        if count:  # a point in a well reads that well
            distances, nearest = KDTree(self.points[:count]).query(distinct)
            within = distances <= np.nan_to_num(self.wells.radius[nearest]) / 2
            numbers[within] = nearest[within]
        self.points = np.vstack([self.points, distinct])
        places[~listed] = numbers[which.ravel()]
        return places

    def _tests(self, data: Observations, times: Array) -> Rows:
        """Without a test, a drawdown or a timed reading is of the only one."""
        tests = self.pumping.tests
        names = as_names(data.columns.get("test", np.full(data.size, "")))
        blank = np.isin(names, ["", "nan"])
        pumped = np.isfinite(times) | (data.quantity == "drawdown") | self._is_steady
        if not tests:
            if data.quantity == "drawdown":
                raise InputError(f"{data.name}: drawdowns need `wells` and their `pumping`.")
            return np.full(data.size, NONE)
        if len(tests) > 1 and np.any(blank & pumped):
            raise InputError(
                f"{data.name}: there are several tests, so give each row's in a column `test`."
            )
        numbers = np.where(pumped, 0, NONE)
        if tests == [""] and len(set(names[~blank])) == 1:
            return np.where(blank, numbers, 0)
        numbers[~blank] = find("test", names[~blank], tests, data.name)
        return numbers

    @property
    def _is_steady(self) -> bool:
        """Whether the wells may be pumping for ever, and so belong to every head."""
        return self.pumping.tests == [""] and not self.pumping.time.any()

    def _require_one_meaning(self, sets: Sequence[Observations]) -> None:
        for each, rows in zip(sets, self.sets, strict=True):
            untimed = each.quantity in FLOWS[1:] and np.isinf(self.time[rows]).any()
            if untimed and self._is_steady and np.isfinite(self.time).any():
                raise InputError(
                    f"{each.name}: some readings have a time, but a {each.quantity} has none. If it"
                    " was read before pumping, give it the time 0. If the wells had pumped for"
                    " long, name the test in both tables."
                )

    def _steps(self) -> Steps:
        pumping = self.pumping
        wells, changes = self.wells.find(pumping.well, "the pumping"), pumping.steps
        pairs = [np.empty((2, 0), int)]
        for number, test in enumerate(pumping.tests):
            own = np.flatnonzero((pumping.test == test) & (changes != 0))
            grids = np.meshgrid(np.flatnonzero(self.test == number), own, indexing="ij")
            pairs.append(np.reshape(grids, (2, -1)))
        row, step = np.hstack(pairs)
        lag = self.time[row] - pumping.time[step]
        # A reading at the moment of a change may follow it by a rounding of the units.
        felt = lag > 1e-12 * np.abs(pumping.time[step])
        return Steps(row[felt], wells[step[felt]], changes[step[felt]], lag[felt])

    def of_new_well(self, quantity: str) -> dict[str, NDArray[Any]]:
        """A series in each test, as three times: those between share most of their error."""
        tests: list[str] = []
        times: list[float] = []
        for number, test in enumerate(self.pumping.tests):
            read = self.time[(self.quantity == quantity) & (self.test == number) & (self.time > 0)]
            if len(read):
                own = np.unique(np.quantile(read, [0.3, 0.65, 1], method="inverted_cdf"))
                tests += [test] * len(own)
                times += own.tolist()
        return {"test": np.array(tests), "time": np.array(times)} if tests else {}

    @property
    def width(self) -> float:
        """The diagonal of the box around the wells and points, in plan."""
        return float(np.hypot(*np.ptp(self.points[:, :2], axis=0))) if len(self.points) else 0.0

    @property
    def own_steps(self) -> Steps:
        """Those that a pumped well feels of itself."""
        return self.steps.select(self.place[self.steps.row] == self.steps.well)


def _times(data: Observations) -> Array:
    times = data.columns.get("time", np.full(data.size, np.inf))
    if times.dtype.kind == "U":
        raise InputError(f"{data.name}: give the times as numbers, on the pumping's clock.")
    return np.where(np.isnan(times), np.inf, times)


def _column(data: Observations, key: str, what: str) -> NDArray[Any]:
    if key not in data.columns:
        raise InputError(f"{data.name}: give {what} {data.quantity}, as in a column `{key}`.")
    return as_names(data.columns[key])
