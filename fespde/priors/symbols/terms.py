"""The parametrix of the symbol p = (σ(x) + |η|²)^(α/2) on a torus, as a polynomial.

With t = ln σ, the recursion q₀ = 1/p, q_n = −q₀ Σ_{k + |γ| = n} Δ^γ q_k D^(γ) p / γ! takes
differences in η and derivatives of p in x. So Σ q_n is a polynomial in the derivatives of t, and
its coefficients depend on x through t alone. Here x counts in radians along each period.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

Orders = tuple[int, ...]  # how often t is differentiated along each axis
Monomial = tuple[Orders, ...]  # a product of such derivatives, sorted
Spectrum = NDArray[Any]  # real or complex numbers at the frequencies


def parametrix(
    t: float, order: float, terms: int, shape: Sequence[int], periods: Sequence[float]
) -> dict[Monomial, Spectrum]:
    """The coefficient of each monomial in q₀ + … + q_(terms − 1), in the FFT's order."""
    # Each difference uses up one frequency at the upper end.
    axes = [np.arange(-(n // 2), n - n // 2 + terms - 1) for n in shape]
    base = math.exp(t) + sum(np.ix_(*((k / L) ** 2 for k, L in zip(axes, periods, strict=True))))
    relative = [each(math.exp(t) / base) for each in _slopes(order, terms)[1:]]
    q: list[dict[Monomial, Spectrum]] = [{(): base ** (-order / 2)}]
    for n in range(1, terms):
        window = tuple(slice(len(k) - n) for k in axes)
        q.append(defaultdict(complex))  # type: ignore[arg-type]
        for gamma in itertools.product(range(n + 1), repeat=len(shape)):
            if not 0 < sum(gamma) <= n:
                continue
            factors = [(m, c * relative[len(m) - 1][window]) for m, c in _taylor(gamma).items()]
            for monomial, values in q[n - sum(gamma)].items():
                for axis, count in enumerate(gamma):
                    values = np.diff(values, count, axis)
                for other, factor in factors:
                    q[n][tuple(sorted(monomial + other))] -= values[window] * factor

    summed: dict[Monomial, Spectrum] = {}
    for monomial, values in itertools.chain(*(term.items() for term in q)):
        summed[monomial] = summed.get(monomial, 0) + values[tuple(map(slice, shape))]
    return {monomial: np.fft.ifftshift(values) for monomial, values in summed.items()}


@cache
def _slopes(order: float, count: int) -> list[Polynomial]:
    """(∂/∂t)ʳ p / p for each r, as a polynomial in u = σ / (σ + |η|²)."""
    u, slopes = Polynomial([0, 1]), [Polynomial([1])]
    for _ in range(1, count):
        slopes.append(order / 2 * u * slopes[-1] + u * (1 - u) * slopes[-1].deriv())
    return slopes


@cache
def _taylor(gamma: Orders) -> dict[Monomial, complex]:
    """D^(γ) p / γ!, where a monomial of r factors stands for itself times (∂/∂t)ʳ p."""
    if not any(gamma):
        return {(): 1}
    axis = int(np.flatnonzero(gamma)[0])

    def step(orders: Orders, by: int = 1) -> Orders:
        return (*orders[:axis], orders[axis] + by, *orders[axis + 1 :])

    # D^(γ) gains the factor −i ∂/∂x − (γ − 1).
    result: dict[Monomial, complex] = defaultdict(complex)
    for monomial, c in _taylor(step(gamma, -1)).items():
        c /= gamma[axis]
        result[tuple(sorted((*monomial, step((0,) * len(gamma)))))] -= 1j * c
        for i, orders in enumerate(monomial):
            result[tuple(sorted((*monomial[:i], step(orders), *monomial[i + 1 :])))] -= 1j * c
        result[monomial] -= (gamma[axis] - 1) * c
    return {monomial: c for monomial, c in result.items() if c}
