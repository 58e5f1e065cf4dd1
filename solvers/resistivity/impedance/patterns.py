"""Readings of any pattern of potentials, under any pattern of currents."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

import fespde
from fespde import Array, InputError

VOLTAGE = "voltage"
COLUMNS = ("injection", "measurement")
_ROUNDING = 0.01  # the share of a row by which it may miss a sum of zero


@dataclass(frozen=True, eq=False)
class Patterns:
    """`currents` has a row for each injection, and `patterns` one for each measurement."""

    currents: Array
    patterns: Array

    @classmethod
    def checked(
        cls, currents: ArrayLike | None, patterns: ArrayLike | None, electrodes: int | None = None
    ) -> "Patterns":
        if currents is None or patterns is None:
            raise InputError(
                "voltages need both `currents` and `patterns`, each with a column an electrode."
            )
        currents = _balanced("currents", currents, electrodes)
        return cls(currents, _balanced("patterns", patterns, currents.shape[1]))

    def rows_of(self, data: fespde.Observations) -> list[NDArray[np.int64]]:
        """Each reading's injection and measurement, counted from 0."""
        counts = len(self.currents), len(self.patterns)
        return [counted(data, *each) - 1 for each in zip(COLUMNS, counts, strict=True)]

    def entries(self, data: fespde.Observations) -> list[NDArray[np.int64] | Array]:
        """The rows, sources, receivers and weights of a `Survey`."""
        injection, measurement = self.rows_of(data)
        currents, patterns = self.currents[injection], self.patterns[measurement]
        rows, sources, receivers = np.nonzero(
            (currents != 0)[:, :, None] & (patterns != 0)[:, None]
        )
        return [rows, sources, receivers, currents[rows, sources] * patterns[rows, receivers]]


def counted(data: fespde.Observations, name: str, most: int) -> NDArray[np.int64]:
    column = data.columns.get(name)
    if column is None or not np.isin(column, np.arange(most) + 1).all():
        raise InputError(f"{data.name}: give a column '{name}', of whole numbers from 1 to {most}.")
    return column.astype(np.int64)


def _balanced(name: str, given: ArrayLike, electrodes: int | None) -> Array:
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{name} is a table of finite numbers, with a column for each electrode.")
    if electrodes not in (None, matrix.shape[1]):
        mend = " Transpose it." * (len(matrix) == electrodes)
        raise InputError(
            f"{name} has {matrix.shape[1]} columns, and there are {electrodes} electrodes.{mend}"
        )
    net, size = matrix.sum(axis=1), np.abs(matrix).sum(axis=1)
    if len(wrong := np.flatnonzero((np.abs(net) > _ROUNDING * size) | (size == 0))):
        why = "what flows in flows out" if name == "currents" else "a voltage is a difference"
        raise InputError(
            f"row {wrong[0] + 1} of {name} must use some electrodes and add up to 0, as {why}. It"
            f" adds up to {net[wrong[0]]:g}. Give each electrode a column, and not a row."
        )
    return np.asarray(matrix - np.abs(matrix) * (net / size)[:, None])
