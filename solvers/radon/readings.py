"""What a detector reads of a line integral, in a beam that hardens."""

import numpy as np

from fespde import Array


def hardened(integrals: Array, hardening: Array | float) -> tuple[Array, Array, Array]:
    """ln(1 + 2bp) / 2b, which is about p − bp², and its derivatives in p and in b.

    It is exact if attenuation over the spectrum has a gamma distribution. Where bp < 0 the
    parabola takes its place, so that a longer path always reads more.
    """
    p, z = integrals, 2 * hardening * integrals
    series, safe = z < 1e-4, np.maximum(z, 1e-4)
    small = z.clip(0, 1e-4)
    ratio = np.where(series, 1 - z / 2 + small**2 / 3, np.log1p(safe) / safe)
    bend = np.where(series, 2 * small / 3 - 0.5, (1 / (1 + safe) - ratio) / safe)
    return p * ratio, ratio + z * bend, 2 * p**2 * bend


def unhardened(readings: Array, hardening: float) -> Array:
    """The integrals that `hardened` turns into these readings."""
    z = 2 * hardening * readings
    above = np.maximum(z, 1e-300)
    ratio = np.where(z > 0, np.expm1(above) / above, 2 / (1 + np.sqrt(1 - 2 * np.minimum(z, 0))))
    return np.asarray(readings * ratio)
