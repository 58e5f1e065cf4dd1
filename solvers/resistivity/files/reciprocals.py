"""Readings of one quadrupole, repeated or with its pairs exchanged, as one reading with an error.

Left apart, they would count the model's own error twice, and a held-out one would be known.
"""

import numpy as np
from scipy import optimize, special

from fespde import Array

from .readings import Readings

FEWEST_PAIRS, PAIRS_A_BIN, MOST_BINS = 10, 20, 12
DISCORD = 0.25  # of their mean: readings that differ by more tell nothing
LEAST_ERROR = 1e-3  # below this, a pair agrees by the rounding of its digits


def merged(readings: Readings) -> Readings:
    """Each quadrupole once, as it is first written, with the mean of its readings."""
    a, b, m, n = readings.abmn.T
    sign = np.sign(b - a) * np.sign(n - m)
    pairs = np.sort(readings.abmn.reshape(-1, 2, 2), axis=2)
    codes = pairs @ [readings.abmn.max() + 1, 1]
    _, first, group = np.unique(np.sort(codes), axis=0, return_index=True, return_inverse=True)
    if len(first) == len(a):
        return readings
    first, group = np.sort(first), np.argsort(np.argsort(first))[group.ravel()]
    values = readings.columns["resistance"] * sign * sign[first][group]
    exchanged = (codes[:, 0] > codes[:, 1]) != (codes[:, 0] > codes[:, 1])[first][group]

    def mean(x: Array, weights: Array | float = 1.0) -> Array:
        weights = weights * np.ones(len(x))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.bincount(group, x * weights) / np.bincount(group, weights))

    normal, reciprocal = mean(values, 1.0 * ~exchanged), mean(values, 1.0 * exchanged)
    paired = np.isfinite(reciprocal)
    resistance = np.where(paired, (normal + reciprocal) / 2, normal)
    scatter = np.sqrt(mean((values - resistance[group]) ** 2))
    discordant = 2 * scatter > DISCORD * np.abs(resistance)
    readings.without(
        discordant[group], f"whose reciprocal or repeat differs by more than {DISCORD:.0%}"
    )
    kept, size = ~discordant, np.abs(np.where(discordant, 1.0, resistance))
    columns = {"resistance": resistance}
    message = (
        f"{np.sum(kept[group]):,} readings are of {kept.sum():,} quadrupoles, and are averaged."
    )
    if (used := paired & kept).sum() >= FEWEST_PAIRS:
        floor, share = error_model(size[used], np.abs(normal - reciprocal)[used] / np.sqrt(2))
        std = np.hypot(floor, share * size) / np.sqrt(1 + paired)
        columns["error"] = np.maximum(np.maximum(std, scatter) / size, LEAST_ERROR)
        message += (
            f" The {used.sum():,} reciprocal pairs give one reading an error of {100 * share:.2g}%"
            f" and {floor:.2g} Ω."
        )
    elif "error" in readings.columns:
        columns["error"] = np.maximum(mean(readings.columns["error"]), scatter / size)
    readings.note(message)
    return readings.select(first).having(**columns).select(kept)


def error_model(sizes: Array, deviations: Array) -> tuple[float, float]:
    """The floor and the share in std² = floor² + (share × size)².

    One pair says little of its own error, so this fits the medians of bins of like size.
    """
    count = int(np.clip(len(sizes) // PAIRS_A_BIN, 1, MOST_BINS))
    bins = np.array_split(np.argsort(sizes), count)
    size = np.array([np.median(sizes[rows]) for rows in bins])
    shares = np.array([np.median(deviations[rows] / sizes[rows]) for rows in bins])
    shares = np.maximum(shares / special.ndtri(0.75), LEAST_ERROR)
    if count < 3:
        return 0.0, float(shares.mean())
    terms, weights = np.column_stack([size**-2, np.ones(count)]), shares**-2
    for _ in range(5):  # a bin's variance is known to a share of the true one, not of its own
        variances = optimize.nnls(terms * weights[:, None], shares**2 * weights)[0]
        weights = 1 / (terms @ variances)
    return float(np.sqrt(variances[0])), float(np.sqrt(variances[1]))
