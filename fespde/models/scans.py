"""What a scanner records: where its rays run, and the attenuations that its counts mean."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ..errors import InputError
from ..linalg.parallel import Array

Shape = Literal["flat", "curved"]
Mask = NDArray[np.bool_]
MOST_NAMED = 8


@dataclass(frozen=True)
class Beam:
    """A row of detectors, and a source that is infinitely far unless its distances are given."""

    spacing: float
    axis: float | None
    source_to_axis: float | None
    source_to_detector: float | None
    detector: Shape

    def __post_init__(self) -> None:
        near, far = self.source_to_axis, self.source_to_detector
        if not 0 < self.spacing < np.inf:
            raise InputError(f"the detectors' spacing must be positive, not {self.spacing}.")
        if self.detector not in ("flat", "curved"):
            raise InputError(f'the detector is "flat" or "curved", not {self.detector!r}.')
        if near is None or far is None:
            if near is not None or far is not None or self.detector == "curved":
                raise InputError("a fan beam needs both source_to_axis and source_to_detector.")
        elif not 0 < near <= far < np.inf:
            raise InputError(
                f"source_to_axis ({near:g}) must be positive, and source_to_detector ({far:g}) no"
                " less. Measure both from the source."
            )

    def facing_axis(self, detectors: int) -> float:
        if self.axis is not None:
            return self.axis
        return detectors // 2 if self.source_to_axis is None else (detectors - 1) / 2

    def columns(self, detectors: int, angles: Array) -> dict[str, NDArray[Any]]:
        """What is known of each ray, as arrays that broadcast to (detectors, angles)."""
        numbers = np.arange(detectors)[:, None]
        along = self.spacing * (numbers - self.facing_axis(detectors))
        if self.source_to_axis is None or self.source_to_detector is None:
            return {"angle": angles, "offset": along}
        ratio = along / self.source_to_detector
        slant = np.arctan(ratio) if self.detector == "flat" else ratio
        if (widest := np.degrees(np.abs(slant).max(initial=0))) > 75:
            raise InputError(
                f"the fan would reach {widest:.0f}° from its central ray. Give the spacing and both"
                " distances in one unit of length."
            )
        lines = {"angle": angles - np.degrees(slant), "offset": self.source_to_axis * np.sin(slant)}
        return lines | {"view": angles, "detector": numbers}


def attenuations(
    counts: Array, flat: ArrayLike, dark: ArrayLike | None
) -> tuple[Array, Array, list[str]]:
    """−ln(I / I₀), or NaN where it is unknown; each I₀ over the typical one; and what is amiss."""
    floor = _per_detector("dark", 0.0 if dark is None else dark, len(counts))
    beam, signal = _per_detector("flat", flat, len(counts)) - floor, counts - floor[:, None]
    if not np.mean(beam > 0) > 0.5:
        raise InputError("the flat field must be brighter than the dark one. Are they swapped?")
    dead = _dead(beam, signal)
    starved = (signal <= 0) & ~dead[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(dead[:, None] | starved, np.nan, np.log(beam[:, None] / signal))
    if np.isnan(values).all():
        raise InputError("no count exceeds the dark field. With a flat field, give raw counts.")

    notes = []
    if dead.any():
        numbers = [str(number) for number in np.flatnonzero(dead)]
        notes.append(f"left out {_named('dead detector', numbers)}, counted from 0.")
    if starved.any():
        pairs = [f"({detector}, {view})" for detector, view in np.argwhere(starved)]
        notes.append(
            f"left out {_named('zero count', pairs)}, as (detector, view) counted from 0. A count"
            " that does not exceed the dark field has no logarithm."
        )
    low, middle = np.nanquantile(values, [0.02, 0.5])
    if middle < -0.2 or low > 3:
        notes.append(
            f"the counts are typically {np.exp(-middle):.2g} times the flat field. Check that both"
            " are raw counts of one exposure."
        )
    return values, beam[:, None] / np.median(beam[~dead]), notes


def _per_detector(name: str, given: ArrayLike, detectors: int) -> Array:
    """The mean of the frames."""
    frames = np.asarray(given, float)
    if frames.size == 1:
        return np.full(detectors, frames.item())
    if frames.ndim > 2 or detectors not in frames.shape:
        raise InputError(
            f"the {name} field has the shape {frames.shape}, but there are {detectors} detectors."
            " Give one number, one a detector, or several such frames."
        )
    return _mean((frames if len(frames) == detectors else frames.T).reshape(detectors, -1))


def _mean(rows: Array) -> Array:
    return np.asarray(np.ma.masked_invalid(rows).mean(axis=1).filled(np.nan))


def _dead(beam: Array, signal: Array) -> Mask:
    """The detectors that see next to nothing of the beam, or whose count never changes."""

    def far_below_neighbours(levels: Array, share: float) -> Mask:
        around = ndimage.median_filter(np.nan_to_num(levels), 9, mode="mirror")
        return np.asarray(levels < share * around)

    unlit = ~(beam > 0.01 * np.quantile(np.nan_to_num(beam), 0.9))
    dead = unlit | far_below_neighbours(beam, 0.2) | far_below_neighbours(_mean(signal), 0.02)
    if signal.shape[1] >= 8:
        # Where most of its neighbours are constant too, the counts have no noise.
        constant = (np.ptp(signal, axis=1) == 0).astype(int)
        dead |= constant > ndimage.median_filter(constant, 9, mode="mirror")
    return np.asarray(dead)


def _named(kind: str, names: list[str]) -> str:
    more = ", …" * (len(names) > MOST_NAMED)
    return f"{len(names):,} {kind}{'s' * (len(names) > 1)}: {', '.join(names[:MOST_NAMED])}{more}"
