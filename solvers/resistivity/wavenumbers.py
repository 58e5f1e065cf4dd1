"""A point source over ground that does not vary along y, as a weighted sum of plane problems."""

from functools import cache

import numpy as np
from scipy import optimize, special

from fespde import Array

_TOLERANCE = 5e-4


@cache
def wavenumbers(nearest: float, farthest: float, remote: bool) -> tuple[Array, Array]:
    """The fewest k and w for which Σ w K₀(k r) / 2π has the slope of 1 / 4πr between these r.

    Readings are differences of potentials. With `remote` electrodes the values must agree too.
    """
    r = np.geomspace(1, farthest / nearest, 120)[:, None]

    def fitted(logs: Array) -> tuple[Array, Array]:
        k = np.exp(np.clip(logs, -30, 5))
        shares = np.vstack(
            [2 * k * r**2 * special.k1(k * r), *[2 * r * special.k0(k * r)] * remote]
        )
        weights = k * np.linalg.lstsq(shares * k, np.ones(len(shares)), rcond=1e-12)[0]
        return weights, shares @ weights - 1

    for count in range(4, 30):
        start = np.linspace(np.log(0.5 / r.max()), np.log(3), count)
        logs = optimize.least_squares(lambda x: fitted(x)[1], start, max_nfev=30).x
        weights, errors = fitted(logs)
        if np.abs(errors).max() < _TOLERANCE:
            break
    return np.exp(logs) / nearest, weights / nearest
