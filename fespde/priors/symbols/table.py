"""A symbol that is smooth in t = ln σ, as a few products a(t) m(η): one FFT each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from ...errors import InputError
from ...linalg.parallel import Array
from .grid import Torus
from .terms import Monomial, Spectrum

_DEGREES = (4, 8, 16, 32, 64, 128, 256)
_ROUNDING = 1e-14
_CHUNK = 2048  # points whose polynomials fit in the cache


@dataclass(frozen=True, eq=False)
class Table:
    """The symbol Σ_r monomials[r] a_r(t) multipliers[r], of which each rank has some rows r.

    coefficients: those of each a_r, in the Chebyshev polynomials of the interval `ends`.
    """

    ends: tuple[float, float]
    monomials: list[Monomial]
    coefficients: Array
    multipliers: Spectrum

    def weights(self, t: Array, derivatives: int = 0) -> Array:
        """a_r(t) and its first derivatives, with the axes (derivative, r, point)."""
        middle, half = np.mean(self.ends), np.ptp(self.ends) / 2 or 1.0
        rows, count = self.coefficients.shape
        series = np.zeros((derivatives + 1, rows, count))
        for k in range(min(derivatives + 1, count)):
            series[k, :, : count - k] = chebyshev.chebder(self.coefficients, k, 1 / half, axis=1)
        values, x = np.empty((derivatives + 1, rows, len(t))), (t - middle) / half
        for start in range(0, len(t), _CHUNK):
            part = slice(start, start + _CHUNK)
            values[:, :, part] = series @ _polynomials(x[part], count)
        return values


def _polynomials(x: Array, count: int) -> Array:
    """T₀ to T_(count − 1), doubling their number at each step by T_(m+k) = 2 T_m T_k − T_(m−k)."""
    T, m = np.empty((max(count, 2), len(x))), 1
    T[0], T[1] = 1, x
    while (k := min(m, count - 1 - m)) > 0:
        new = np.multiply(2 * T[m], T[1 : k + 1], out=T[m + 1 : m + k + 1])
        new -= T[m - k : m][::-1]
        m += k
    return T[:count]


def tabulate(
    symbol: Callable[[float], Mapping[Monomial, Spectrum]],
    ends: tuple[float, float],
    torus: Torus,
    tolerance: float,
) -> Table:
    """Interpolate at Chebyshev points, then drop the singular values that do not matter.

    At every t, each monomial's coefficient is met to `tolerance`, in the 2-norm over frequencies.
    For the leading term that bounds the error of the field, relative to its std.
    """
    samples: dict[float, Mapping[Monomial, Spectrum]] = {}
    for degree in _DEGREES:
        nodes = np.mean(ends) + np.ptp(ends) / 2 * np.cos(np.pi * (np.arange(degree + 1) / degree))
        samples |= {t: symbol(t) for t in set(nodes) - samples.keys()}
        floor = _ROUNDING * max(float(torus.norm(each[()])) for each in samples.values())
        parts = {}
        for monomial in samples[nodes[0]]:
            values = np.array([samples[t][monomial] for t in nodes])
            if (part := _separated(values, torus, tolerance, floor)) is None:
                break
            parts[monomial] = part
        else:
            break
    else:
        raise InputError(
            f"σ spans {np.ptp(ends) / np.log(10):.0f} powers of ten, too many for the prior's"
            " tolerance. Raise that, or narrow σ."
        )
    comm, count = torus.space.comm, max(a.shape[1] for a, _ in parts.values())
    mine = slice(comm.rank, None, comm.size)
    coefficients = [np.pad(a, ((0, 0), (0, count - a.shape[1]))) for a, _ in parts.values()]
    return Table(
        ends,
        [monomial for monomial, (a, _) in parts.items() for _ in a][mine],
        np.concatenate(coefficients)[mine],
        np.concatenate([m for _, m in parts.values()])[mine].copy(),
    )


def _separated(
    values: Spectrum, torus: Torus, tolerance: float, floor: float
) -> tuple[Array, Spectrum] | None:
    """The coefficients of each a_r, and each m_r. None if the nodes are too few."""
    norms = torus.norm(values)
    allowed = max(tolerance * norms.min(), floor + _ROUNDING * norms.max()) / 2
    series = fft.dct(values, 1, axis=0) / (len(values) - 1)
    series[[0, -1]] /= 2
    sizes = torus.norm(series)
    if sizes[-2:].max() > allowed / 4:
        return None
    series = series[: max(1, np.sum(np.cumsum(sizes[::-1]) > allowed / 2))]
    # The a_r must be real, so real and imaginary parts count as separate columns.
    U, s, _ = np.linalg.svd(np.transpose(np.linalg.qr(series.view(float).T, "r")), False)
    # A real FFT holds half of the frequencies, whence the 2.
    at = chebyshev.chebvander(np.cos(np.linspace(0, np.pi, 4 * len(series))), len(series) - 1)
    tails = np.sqrt(2 * np.cumsum(((at @ U * s) ** 2)[:, ::-1], axis=1).max(axis=0))
    kept = U[:, : np.sum(tails > allowed)].T
    return kept, kept @ series
