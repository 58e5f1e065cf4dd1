"""The exponential of symmetric matrices at many points, and its derivative."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fespde import Array

Entries = Collection[tuple[int, int]]


class Exponential(NamedTuple):
    values: Array  # (points, d, d)
    slopes: Array  # (points, d, d, entries)


def symmetric(entries: Entries, values: Sequence[Array]) -> Array:
    """A matrix for each point, from the values of each entry on or above the diagonal."""
    d = 1 + max(map(max, entries))
    matrices = np.empty((len(values[0]), d, d))
    for (i, j), value in zip(entries, values, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = value
    return matrices


def exponential(entries: Entries, logs: Sequence[Array]) -> Exponential:
    principal, V = np.linalg.eigh(symmetric(entries, logs))
    Vt, a, b = V.transpose(0, 2, 1), principal[:, :, None], principal[:, None, :]
    # The divided differences of Daleckii and Krein, in a form that holds for equal eigenvalues.
    differences = np.exp(b) * exprel(a - b)
    units = symmetric(entries, list(np.eye(len(logs))))
    slopes = [V @ (differences * (Vt @ unit @ V)) @ Vt for unit in units]
    return Exponential((V * np.exp(b)) @ Vt, np.stack(slopes, axis=-1))
