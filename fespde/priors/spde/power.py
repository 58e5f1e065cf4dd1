"""The Gaussian with the covariance L^(−α) W⁻¹, for any power α > 0 of an elliptic operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...linalg.matrices import scaled
from ...linalg.parallel import Array
from ...linalg.rational import WHOLE, Rational, inverse_power, inverse_root_poles
from .operator import EllipticOperator, LumpedMass


def is_whole(alpha: float) -> bool:
    return abs(alpha - round(alpha)) < 2 * WHOLE


@dataclass(frozen=True, eq=False)
class OperatorPower:
    """C = f(L) W⁻¹, where f is λ^(−α) for a whole α, and else the square of a rational function.

    Every product uses that one f, so the precision, the covariance and the samples agree however
    coarse the approximation. It interpolates at `nodes`, which `brasil_nodes` gives.
    """

    operator: EllipticOperator
    alpha: float
    nodes: tuple[float, ...] = ()

    @cached_property
    def _root(self) -> Rational | None:
        """√f, which is not rational for an odd α."""
        if not is_whole(self.alpha):
            return inverse_power(self.alpha / 2, self.operator.top, self.nodes)
        return None if round(self.alpha) % 2 else Rational(round(self.alpha) // 2)

    @cached_property
    def function(self) -> Rational:
        return self._root.squared() if self._root else Rational(round(self.alpha))

    def precision(self, fields: Array) -> Array:
        A, f = self.operator, self.function
        fields = self._ratios(f.poles, f.zeros, fields / f.gain if f.poles else fields)
        for _ in range(f.order - 1):
            fields = A.mass.solve(A.multiply(fields))
        return A.multiply(fields) if f.order else A.mass.multiply(fields)

    def covariance(self, loads: Array, tolerance: float = 1e-10) -> Array:
        return self._apply(self.function, loads, tolerance)

    def colour(self, noise: Array) -> Array:
        """Turn white noise into draws."""
        A, loads = self.operator, self.operator.mass.colour(noise)
        if self._root:
            # What one solve leaves undone is small; a chain of solves would roughen the draws.
            return self._apply(self._root, loads, 1e-4 if self.alpha == 2 else 1e-8)
        if self.alpha > 2:
            loads = A.mass.multiply(self._apply(Rational(round(self.alpha) // 2), loads, 1e-8))
        poles = zip(*inverse_root_poles(1.0, A.top, 1e-6), strict=True)
        return np.asarray(sum(c * A.solver(s).solve(loads, 1e-8) for c, s in poles))

    def _apply(self, f: Rational, loads: Array, tolerance: float) -> Array:
        A = self.operator
        fields = A.solver().solve(loads, tolerance) if f.order else A.mass.solve(loads)
        for _ in range(f.order - 1):
            fields = A.solver().solve(A.mass.multiply(fields), tolerance)
        return f.gain * self._ratios(f.zeros, f.poles, fields, tolerance) if f.poles else fields

    def _ratios(
        self, zeros: Sequence[float], poles: Sequence[float], x: Array, tolerance: float = 1e-12
    ) -> Array:
        """Π (L + zero) (L + pole)⁻¹ times a batch."""
        A = self.operator
        for zero, pole in zip(zeros, poles, strict=True):
            x = x + (zero - pole) * A.solver(pole).solve(A.mass.multiply(x), tolerance)
        return x

    @cached_property
    def variance(self) -> Array:
        """diag(C), by Takahashi's recursion on each partial fraction: only A's fill is needed."""
        A = self.operator
        fractions = zip(*self.function.simple_poles(A.top), strict=True)
        return np.asarray(sum(c * A.factor(s).inverse_diagonal() for c, s in fractions))

    @cached_property
    def log_determinant(self) -> float:
        """Of the precision."""
        A, f = self.operator, self.function
        shifted = {s: A.factor(s).log_determinant() for s in sorted({0.0, *f.zeros, *f.poles})}
        ratios = sum(shifted[p] - shifted[z] for z, p in zip(f.zeros, f.poles, strict=True))
        whole = f.order * shifted[0.0] + (1 - f.order) * A.mass.log_determinant()
        return float(whole + ratios - A.space.unknowns * np.log(f.gain))

    def precision_matrix(self) -> PETSc.Mat | None:
        """A W⁻¹ A ⋯ A, where it is sparse, and round-off would not keep it from being factored."""
        A, f = self.operator, self.function
        if f.poles or (f.order > 2 and A.top**f.order > 1e13):
            return None
        if f.order == 1:
            return A.matrix()
        if not isinstance(A.mass, LumpedMass):
            return None
        product = A.matrix()
        L = scaled(product, 1 / A.mass.term, 1.0)
        for _ in range(f.order - 1):
            product = product.matMult(L)
        return product
