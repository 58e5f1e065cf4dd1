"""A scan as instruments store it: a row for each injection, and a column for each measurement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import fespde
from fespde import Array, InputError

from .patterns import COLUMNS, VOLTAGE, Patterns

_DEPENDENT = 1e-6  # the singular value, over the largest, below which injections add nothing


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """The voltages of impedance tomography, for `Resistivity.of_scan`.

    voltages: (injections, measurements), with NaN for those that are missing.
    currents: (injections, electrodes), the current into the body through each.
    patterns: (measurements, electrodes), the weights of their potentials in each measurement.
    reference: the voltages of the same body when it was uniform, such as a tank of water.

    >>> adjacent = np.eye(4) - np.roll(np.eye(4), 1, axis=1)
    >>> Scan(np.ones((4, 4)), 0.001 * adjacent, adjacent).condensed().voltages.shape
    (3, 4)
    """

    voltages: Array
    currents: Array
    patterns: Array
    reference: Array | None

    def __init__(
        self,
        voltages: ArrayLike,
        currents: ArrayLike,
        patterns: ArrayLike,
        reference: ArrayLike | None = None,
    ) -> None:
        own = Patterns.checked(currents, patterns)
        shape = len(own.currents), len(own.patterns)
        vars(self).update(vars(own), voltages=shaped("voltages", voltages, shape), reference=None)
        if reference is not None:
            before = shaped("the reference", reference, shape)
            self.voltages[np.isnan(before)] = np.nan
            vars(self).update(reference=before)

    @property
    def keys(self) -> dict[str, Any]:
        """What `Resistivity` takes beside the readings."""
        reference = (
            None if self.reference is None else readings_of(self.reference, name="reference")
        )
        return {"currents": self.currents, "patterns": self.patterns, "reference": reference}

    def condensed(self) -> "Scan":
        """The same information in fewer readings, whose errors are more nearly independent.

        Any body's voltages are linear in the currents. So redundant injections can be merged, and
        what they disagree on is the instrument's error. Its covariance between the measurements
        gives new ones, which weigh faulty channels and their common errors less.
        """
        known = ~np.isnan(self.voltages)
        rows, columns = known.any(axis=1), known.any(axis=0)
        if not known[block := np.ix_(rows, columns)].all():
            raise InputError(
                "only a scan in which every injection has the same measurements can be condensed."
            )
        basis, sizes, _ = np.linalg.svd(self.currents[rows], full_matrices=False)
        basis = basis[:, sizes > _DEPENDENT * sizes[0]]
        before = np.zeros(known.shape) if self.reference is None else self.reference
        mix = _whitener((self.voltages - before)[block], basis)
        currents = basis.T @ self.currents[rows]
        after, before = (basis.T @ each[block] @ mix for each in (self.voltages, before))
        reference = None if self.reference is None else before
        return Scan(after, currents, mix @ self.patterns[columns], reference)


def shaped(name: str, voltages: ArrayLike, shape: tuple[int, int]) -> Array:
    try:
        matrix = np.array(voltages, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of real numbers.") from None
    if matrix.shape != shape:
        raise InputError(
            f"{name}: the shape is {matrix.shape}. Give a row for each of the {shape[0]}"
            f" injections, and a column for each of the {shape[1]} measurements."
        )
    if np.isinf(matrix).any() or np.isnan(matrix).all():
        raise InputError(f"{name} must hold finite numbers, and NaN for those that are missing.")
    return matrix


def readings_of(voltages: Array, noise: Any = None, name: str = "") -> fespde.Observations:
    places = np.nonzero(~np.isnan(voltages))
    columns = {key: index + 1 for key, index in zip(COLUMNS, places, strict=True)}
    return fespde.Observations(None, voltages[places], VOLTAGE, noise, name, columns=columns)


def _whitener(voltages: Array, basis: Array) -> Array:
    """A symmetric matrix that leaves a typical measurement's error as it is."""
    spare, errors = len(basis) - basis.shape[1], voltages - basis @ (basis.T @ voltages)
    variances, axes = np.linalg.eigh(errors.T @ errors)
    # A covariance from few samples is too sure of its least variances, so all get a floor.
    floor = np.median(variances[-spare:])
    if spare < 3 or floor <= 1e-14 * np.sum(voltages**2) / len(variances):
        return np.eye(len(variances))
    return np.asarray(axes * np.sqrt(2 * floor / (variances + floor)) @ axes.T)
