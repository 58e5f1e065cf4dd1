"""Functions of a positive definite operator, as sums that need only products or shifted solves."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import ellipj, ellipk

from .parallel import Array, Operator

# An exponent this near a whole number is that number.
WHOLE = 1e-6


@dataclass(frozen=True, eq=False)
class Rational:
    """f(λ) = gain · λ^(−order) · Π (λ + zero) / (λ + pole), with positive `zeros` and `poles`."""

    order: int
    zeros: tuple[float, ...] = ()
    poles: tuple[float, ...] = ()
    gain: float = 1.0

    def __call__(self, x: Array) -> Array:
        ratios = (x[..., None] + self.zeros) / (x[..., None] + self.poles)
        return np.asarray(self.gain * x**-self.order * ratios.prod(axis=-1))

    def squared(self) -> "Rational":
        return Rational(2 * self.order, 2 * self.zeros, 2 * self.poles, self.gain**2)

    def simple_poles(self, top: float) -> tuple[Array, Array]:
        """Weights c and shifts s with Σ c / (λ + s) = f(λ) on [1, top], to about six digits.

        These are the partial fractions of an f with double poles, each split in two. Splitting
        more poles than two at one place would cancel too many digits, so those near zero give
        way to a wider set, and the weights come from least squares.
        """
        poles = np.array([*[0.0] * self.order, *self.poles])
        near = np.sum(poles < 1) if len(poles) > 2 else 0
        apart = 1 + np.unique(poles[poles >= 1] if near else poles)
        spread = 2 ** np.cos(np.linspace(0, np.pi, near + 4 if near else 0))
        constant = [] if self.order else [1e7 * top]
        shifts = np.concatenate([spread, 0.999 * apart, 1.001 * apart, constant]) - 1
        x = np.geomspace(1, top, 400)
        size = self(x) + 1e-4 * x**-1.5 + 1e-7 / x  # what is far smaller adds nothing to a trace
        basis = 1 / (x[:, None] + shifts) / size[:, None]
        norms = np.linalg.norm(basis, axis=0)
        return np.linalg.lstsq(basis / norms, self(x) / size, rcond=1e-14)[0] / norms, shifts


def inverse_power(exponent: float, top: float, nodes: tuple[float, ...]) -> Rational:
    """The rational function that equals λ^(−exponent) at λ = top^nodes.

    With the nodes held, it varies smoothly with the exponent and with `top`.
    """
    if abs(exponent - round(exponent)) < WHOLE:
        return Rational(round(exponent))
    import baryrat  # its import is slow, and whole exponents are the usual ones

    order, fraction = divmod(exponent, 1)
    x, centre = top ** np.array(nodes), np.sqrt(top)
    r = baryrat.interpolate_rat(x / centre, (x / centre) ** -fraction)
    # An interpolant of this function has real, negative zeros and poles, and they interlace.
    zeros, poles = (tuple(np.sort(np.abs(roots)) * centre) for roots in (r.zeros(), r.poles()))
    gain = np.mean(x**-fraction / Rational(0, zeros, poles)(x))
    return Rational(int(order), zeros, poles, float(gain))


@lru_cache(maxsize=64)
def brasil(fraction: float, top: float, degree: int) -> tuple[tuple[float, ...], float]:
    """The nodes of the best approximation to λ^(−fraction) on [1, top], and its relative error.

    BRASIL (Hofreither) shortens the intervals between nodes where the error is large. It runs
    here on the relative error, as the reciprocal must be just as good; `baryrat.brasil` levels
    the absolute error.
    """
    lengths = np.sin(np.pi * (np.arange(2 * degree + 2) + 0.5) / (2 * degree + 2)) ** 0.7
    for _ in range(100):
        ends = np.cumsum([0, *lengths]) / lengths.sum()
        nodes, x = tuple(ends[1:-1]), top ** np.linspace(ends[:-1], ends[1:], 33)
        errors = np.abs(inverse_power(fraction, top, nodes)(x) * x**fraction - 1).max(axis=0)
        if errors.max() <= 1.02 * errors.min():
            break
        lengths *= np.clip(errors.mean() / (errors + 1e-16), 0.2, 5) ** 0.15
    return nodes, float(errors.max())


def brasil_nodes(fraction: float, top: float, tolerance: float) -> tuple[float, ...]:
    """BRASIL's nodes for the lowest degree that meets a relative tolerance, or comes nearest."""
    tried = []
    for degree in range(1, 25):
        nodes, error = brasil(fraction, top, degree)
        if error <= tolerance:
            return nodes
        tried.append((error, nodes))
    return min(tried)[1]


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
