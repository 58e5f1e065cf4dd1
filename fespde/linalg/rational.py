"""Functions of a positive definite operator, as sums that need only products or shifted solves."""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import ellipj, ellipk

from .parallel import Array, Operator


def inverse_root_poles(low: float, high: float, tolerance: float) -> tuple[Array, Array]:
    """Weights c and shifts s with Σ c / (λ + s) = λ^(−1/2) on [low, high], to a relative tolerance.

    This is the midpoint rule after the conformal map of Hale, Higham and Trefethen.
    """
    count = int(np.ceil((np.log(high / low) + 3) * np.log(4 / tolerance) / (2 * np.pi**2)))
    parameter = 1 - low / high
    step = ellipk(parameter) / count
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * step, parameter)
    return 2 / np.pi * np.sqrt(low) * step * dn / cn**2, low * (sn / cn) ** 2


def square_root(operator: Operator, low: float, high: float, vectors: Array) -> Array:
    """√A times a batch, by a Chebyshev series: for a well-conditioned spectrum in [low, high]."""
    series = Chebyshev.interpolate(np.sqrt, 200, domain=[low, high]).trim(1e-9 * np.sqrt(high))

    def mapped(v: Array) -> Array:
        return (2 * operator(v) - (high + low) * v) / (high - low)

    previous, current = vectors, mapped(vectors)
    result = series.coef[0] * previous
    for coefficient in series.coef[1:]:
        result += coefficient * current
        previous, current = current, 2 * mapped(current) - previous
    return np.asarray(result)
