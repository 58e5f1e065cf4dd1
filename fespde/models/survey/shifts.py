"""Time, as a weighted sum of steady problems with real shifts."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from ...errors import InputError
from ...linalg.parallel import Array

_SHIFTS_A_DECADE = 3.3  # holds every mode within 0.1%
_FITS_A_SHIFT = 10  # the weights of further times are interpolated


def step_response(lags: ArrayLike) -> tuple[Array, Array]:
    """The shifts, and a row of weights for each time since a unit source began.

    A mode that decays at the rate λ has reached (1 − exp(−λt)) / λ, and Σ wₖ / (λ + sₖ) is fitted
    to that for every λ ≥ 0. The weights are zero until the source begins, so that rates superpose.
    An infinite lag is the steady state, which takes the shift 0.
    """
    times = np.ravel(np.asarray(lags, float))
    if np.isnan(times).any() or not np.any(times > 0):
        raise InputError("the times must be numbers, and some must come after the source begins.")
    if (steady := times == np.inf).any():
        times = np.where(steady, 0.0, times)
        shifts, weights = step_response(times) if np.any(times > 0) else ([], times[:, None][:, :0])
        return np.r_[0.0, shifts], np.column_stack([steady, weights])
    distinct, which = np.unique(times[times > 0], return_inverse=True)
    low, high = 1 / distinct[-1], 20 / distinct[0]
    shifts = np.geomspace(low, high, 4 + math.ceil(_SHIFTS_A_DECADE * math.log10(high / low)))
    rates = np.geomspace(1e-3 * low, 1e3 * high, 20 * len(shifts))

    def fitted(time: float) -> Array:
        shares = (rates / -np.expm1(-rates * time))[:, None] / (rates[:, None] + shifts)
        sizes = np.linalg.norm(shares, axis=0)
        return np.asarray(np.linalg.lstsq(shares / sizes, np.ones(len(rates)), 1e-9)[0] / sizes)

    if len(distinct) <= _FITS_A_SHIFT * len(shifts):
        found = np.array([*map(fitted, distinct)])
    else:
        knots = np.geomspace(distinct[0], distinct[-1], _FITS_A_SHIFT * len(shifts))
        found = make_interp_spline(np.log(knots), [*map(fitted, knots)], 5)(np.log(distinct))
    weights = np.zeros((len(times), len(shifts)))
    weights[times > 0] = found[which]
    return shifts, weights
