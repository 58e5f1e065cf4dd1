"""The Matérn prior, as the solution of a stochastic PDE (Lindgren, Rue, Lindström)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, Self

import firedrake
import numpy as np
from firedrake import dot, grad
from petsc4py import PETSc

from ..errors import InputError, unknown_name
from ..fem.space import FieldSpace
from ..linalg.parallel import Array
from .operator import EllipticOperator, LumpedMass
from .protocol import Hyperparameter
from .spde import MassName, SPDEPrior, mass_matrix, require_positive

# The Robin coefficient over κ that best hides a straight edge (Roininen, Huttunen, Lasanen).
ROBIN = 1 / 1.42


class Matern(SPDEPrior):
    """(κ² − ∇·Θ∇) x = δ^(−1/2) 𝒲, whose precision is δ A M⁻¹ A.

    Give `range` (√(8ν)/κ, at which the correlation is about 0.13) and `std`, or `kappa2` and
    `delta`. A value that is left out is learned, and so is the `mean`. In 2D, `range` may be
    [long, short], with the long axis at `angle` degrees anticlockwise from x.

    boundary: "robin" keeps the variance nearly flat up to the edge; "neumann", the default with
        `kappa2`, doubles it there. A number β imposes Θ∇x·n + βκ√(nᵀΘn) x = 0.
    mass: "lumped" keeps the precision sparse; "consistent" costs a mass solve in each product.
    """

    def __init__(
        self,
        space: FieldSpace,
        range: float | Sequence[float] | None = None,
        std: float | None = None,
        *,
        mean: float | Array | None = None,
        smoothness: float | None = None,
        angle: float = 0.0,
        kappa2: float | None = None,
        delta: float | None = None,
        boundary: Literal["robin", "neumann"] | float | None = None,
        mass: MassName = "lumped",
    ) -> None:
        require_positive(range=range, std=std, kappa2=kappa2, delta=delta)
        if (range is not None and kappa2 is not None) or (std is not None and delta is not None):
            raise InputError("give the prior's range or kappa2, and its std or delta, not both.")
        d = space.mesh.dimension
        self.smoothness = 2 - d / 2
        if smoothness not in (None, self.smoothness):
            raise InputError(f"in {d}D the smoothness must be {self.smoothness}; leave it out.")

        learned = {}
        if range is None and kappa2 is None:
            extent = float(np.linalg.norm(np.ptp(space.mesh.bounds, axis=1)))
            learned["range"] = Hyperparameter(extent / 4, "shape", -d / 2)
        if std is None and delta is None:
            name, power = ("std", 1.0) if kappa2 is None else ("delta", -0.5)
            learned[name] = Hyperparameter(1.0, "amplitude", power)
        super().__init__(space, mean, learned)
        self._std, self._delta = std, delta

        length, theta = (None, None) if range is None else _anisotropy(range, angle, d)
        default = "robin" if kappa2 is None else "neumann"
        self._operator = EllipticOperator(
            space,
            space.laplacian if theta is None else _stiffness(space, theta),
            mass_matrix(space, mass),
            _boundary_mass(space, default if boundary is None else boundary, theta),
            kappa2 or self._kappa2(self._value("range", length)),
        )

    def _kappa2(self, range: float) -> float:
        return 8 * self.smoothness / range**2

    def updated(self, values: Mapping[str, float]) -> Self:
        new = super().updated(values)
        if new.learned.get("range") != self.learned.get("range"):
            new._operator = replace(self._operator, kappa2=self._kappa2(values["range"]))
        return new

    @property
    def delta(self) -> float:
        if self._delta is not None or "delta" in self.learned:
            return self._value("delta", self._delta)
        nu, d = self.smoothness, self.space.mesh.dimension
        unit_variance = math.gamma(nu) / ((4 * math.pi) ** (d / 2) * self._operator.kappa2**nu)
        return float(unit_variance / self._value("std", self._std) ** 2)

    def precision(self, fields: Array) -> Array:
        A = self._operator
        return self.delta * A.multiply(A.mass.solve(A.multiply(fields)))

    def covariance(self, fields: Array) -> Array:
        A = self._operator
        return A.solve(A.mass.multiply(A.solve(fields))) / self.delta

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        A = self._operator
        draws = A.solve(A.mass.colour(self.space.white_noise(rng, count)), tolerance=1e-4)
        return self.mean[:, None] + draws / math.sqrt(self.delta)

    def variance(self) -> Array | None:
        if not self.space.suits_direct_solver:
            return None
        return self._operator.sandwich_diagonal / self.delta

    def precision_matrix(self) -> PETSc.Mat | None:
        A = self._operator
        if not isinstance(A.mass, LumpedMass):
            return None
        scaled, weights = A.matrix.copy(), A.matrix.createVecLeft()
        weights.array[:] = self.delta / A.mass.term
        scaled.diagonalScale(weights)
        return A.matrix.matMult(scaled)


def _anisotropy(
    ranges: float | Sequence[float], angle: float, dimension: int
) -> tuple[float, Array | None]:
    """The geometric mean of the ranges, and the tensor Θ of determinant 1."""
    lengths = np.asarray(ranges, dtype=float)
    if lengths.ndim == 0:
        return float(lengths), None
    if dimension != 2 or lengths.shape != (2,):
        raise InputError("the prior's range is one number, or [long, short] on a 2D mesh.")
    length, c, s = np.sqrt(lengths.prod()), np.cos(np.radians(angle)), np.sin(np.radians(angle))
    axes = np.array([[c, -s], [s, c]]) * lengths / length
    return float(length), axes @ axes.T


def _stiffness(space: FieldSpace, theta: Array) -> PETSc.Mat:
    return space.assemble(lambda u, v: dot(firedrake.Constant(theta) * grad(u), grad(v)) * space.dx)


def _boundary_mass(space: FieldSpace, boundary: str | float, theta: Array | None) -> PETSc.Mat:
    named = {"robin": ROBIN, "neumann": 0.0}
    if isinstance(boundary, str) and boundary not in named:
        raise InputError(unknown_name("boundary condition", boundary, named))
    if not (beta := named[boundary] if isinstance(boundary, str) else boundary):
        return None
    require_positive(boundary=beta)
    n = firedrake.FacetNormal(space.mesh.domain)
    stretch = 1.0 if theta is None else firedrake.sqrt(dot(firedrake.Constant(theta) * n, n))
    return space.assemble(lambda u, v: firedrake.Constant(beta) * stretch * u * v * space.ds)
