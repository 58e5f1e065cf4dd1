"""One Markov chain on the hidden layers' white noise w, and on the values that are learned.

Every sampler proposes w by pCN and the values by a random walk, and accepts by Metropolis's rule.
They differ in the potential. Below, r is the residual at the prior's mean, F = J R takes the top
layer's white noise ξ to the data, and Σ = I + FFᵀ.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...errors import SolveError
from ...linalg.direct.cholesky import Analysis
from ...linalg.krylov import conjugate_gradients
from ...linalg.parallel import Array, Layout, Operator, scale_rows
from ...priors.base.non_gaussian import Layered, TopLayer
from ..gaussian.covariance import Form
from ..learning.hyperprior import Hyperprior
from .data import Data, Setting
from .inverse import Inverse, approximate, exact, form_of

STEPS = 10  # of pCN between two draws of the field
VALUE_STEPS = 2  # of a learned value between them
BEST_ACCEPTANCE = 0.25


@dataclass(frozen=True, eq=False)
class Shared:
    """What all chains have in common. `tolerance` bounds the residual of a solve."""

    prior: Layered
    data: Data
    values: Hyperprior
    tolerance: float
    analysis: Analysis = field(default_factory=Analysis)

    @cached_property
    def form(self) -> Form:
        """The cheapest exact one, or "iterative" if there is none."""
        return form_of(self.data, self.prior.given(self.prior.hidden.mean))


@dataclass(eq=False)
class Position:
    """`solved` is Σ⁻¹r, and `energy` is rᵀΣ⁻¹r. A sampler fills in what it needs."""

    hidden: Array
    coordinates: Array
    setting: Setting
    top: TopLayer
    inverse: Inverse | None = None
    solved: Array | None = None
    energy: float = math.nan


class Sampler(ABC):
    """A chain on this member of the ensemble alone. `log_steps` are pCN's, then each value's."""

    def __init__(
        self,
        shared: Shared,
        hidden: Array,
        coordinates: Array,
        log_steps: Array,
        rng: np.random.Generator,
    ) -> None:
        self.shared, self.log_steps, self.rng = shared, log_steps.copy(), rng
        self.here, self.counts = self._position(hidden, coordinates), Counter[str]()

    @abstractmethod
    def potential(self, at: Position, ceiling: float = math.inf) -> float:
        """Beyond the setting's cost. Any value above `ceiling` will do for one that is."""

    @abstractmethod
    def solve(self, right: Array, start: Array | None = None) -> Array:
        """Σ⁻¹ times a column, here."""

    def draw(self) -> tuple[Array, Array]:
        """The field's mean and a draw of it, given the data and the hidden layers.

        On the way it draws what the next steps may hold: `noise`, which is that draw's ξ, and
        z ~ N(0, Σ⁻¹), in the first guess's units so that it stays put if the noise level moves.
        """
        here, data = self.here, self.shared.data
        here.solved = self.solve(here.setting.residual, here.solved)
        noise = data.white_noise(self.rng)
        z = self.solve(self.rng.normal(here.setting.forward(here.top, noise)))
        noises = here.setting.backward(here.top, np.hstack([here.solved, here.solved - z]))
        noises[:, 1:] += noise
        self.noise, self.z = noises[:, 1:].copy(), scale_rows(1 / here.setting.scale, z)
        mean, draw = here.top.mean + data.colour(here.top, noises).T
        return mean, draw

    def misfit(self) -> float:
        """The root mean square of the latest draw's residual, in noise stds."""
        setting, data = self.here.setting, self.shared.data
        left = setting.residual - setting.forward(self.here.top, self.noise)
        return math.sqrt(max(np.vdot(left, left) + setting.rest, 0.0) / len(data.noise))

    def advance(self, gain: float) -> None:
        """The steps between two draws. A `gain` above 0 adapts them, and so is for warm-up."""
        self._potential = self.potential(self.here)
        values = self.rng.permutation(len(self.here.coordinates))[:VALUE_STEPS]
        for kind in [*(1 + values), *[0] * STEPS]:
            chance = self._step(kind)
            self.log_steps[kind] += gain * (chance - BEST_ACCEPTANCE) * (3 if kind else 1)
            self.log_steps[kind] = min(self.log_steps[kind], 1.5 if kind else 0.0)

    def _step(self, kind: int) -> float:
        """1 if the proposal is accepted, and else 0."""
        here, values, size = self.here, self.shared.values, math.exp(self.log_steps[kind])
        hidden, coordinates, setting = here.hidden, here.coordinates.copy(), here.setting
        if kind:
            coordinates[kind - 1] += size * self.rng.normal()
        else:
            fresh = self.shared.prior.hidden.sample(self.rng, 1)[:, 0]
            hidden = math.sqrt(1 - size**2) * hidden + size * fresh
        # Drawn first, so that an iterative solve can stop as soon as the proposal is lost.
        ceiling = self._potential + self.rng.exponential()
        ceiling += values.cost(here.coordinates) - values.cost(coordinates)
        self.counts.update(["transitions"] if kind else ["transitions", "proposed"])
        try:
            there = self._position(hidden, coordinates, None if kind else setting)
            ceiling += setting.cost - there.setting.cost
            if not (potential := self.potential(there, ceiling)) <= ceiling:
                return 0.0
        except SolveError:
            self.counts["failed"] += 1
            return 0.0
        self.here, self._potential = there, potential
        self.counts["accepted"] += not kind
        return 1.0

    def _position(
        self, hidden: Array, coordinates: Array, setting: Setting | None = None
    ) -> Position:
        shared = self.shared
        setting = setting or Setting.at(shared.data, shared.prior, shared.values.at(coordinates))
        return Position(hidden, coordinates, setting, setting.prior.given(hidden))


class Marginal(Sampler):
    """The top layer is integrated out, which leaves ½ rᵀΣ⁻¹r + ½ log det Σ."""

    def _inverse(self, at: Position) -> Inverse:
        at.inverse = at.inverse or exact(at.setting, at.top, self.shared.form, self.shared.analysis)
        return at.inverse

    def potential(self, at: Position, ceiling: float = math.inf) -> float:
        inverse, r = self._inverse(at), at.setting.residual
        return float(np.vdot(r, inverse.solve(r)) + inverse.log_determinant) / 2

    def solve(self, right: Array, start: Array | None = None) -> Array:
        return self._inverse(self.here).solve(right)


class Iterative(Sampler):
    """Σ is inverted iteratively, with the preconditioner of the place where this sampler was made.

    That place depends on the chain's past. The balance holds all the same, since the solves stop
    at a bound on the true residual, and so the preconditioner sets only their cost.
    """

    @cached_property
    def _preconditioner(self) -> Operator:
        return approximate(self.here.setting, self.here.top, self.shared.analysis)

    def iterate(
        self, at: Position, right: Array, start: Array | None, tolerance: float, ceiling: float
    ) -> tuple[Array, float]:
        """x ≈ Σ⁻¹d, and 2 dᵀx − xᵀΣx, which rises to dᵀΣ⁻¹d. It stops early at the `ceiling`."""

        def product(x: Array) -> Array:
            return x + at.setting.forward(at.top, at.setting.backward(at.top, x))

        def enough(change: Array, left: Array) -> bool:
            energies.append(float(np.vdot(x + change, right + left)))
            return energies[-1] > ceiling or float(np.linalg.norm(left)) <= tolerance

        x, left = (0 * right, right) if start is None else (start, right - product(start))
        energies, layout = list[float](), Layout(MPI.COMM_SELF, len(right))
        guide = self._preconditioner
        found = conjugate_gradients(layout, product, guide, left, 2000, enough=enough)
        self.counts["lsqr"] += found.iterations
        if not found.converged:
            raise SolveError("conjugate gradients did not converge")
        return x + found.vectors, energies[-1]

    def solve(self, right: Array, start: Array | None = None) -> Array:
        return self.iterate(self.here, right, start, self.shared.tolerance, math.inf)[0]


class DeterminantFree(Iterative):
    """The density of z ~ N(0, Σ⁻¹) cancels the determinant, which leaves ½ rᵀΣ⁻¹r + ½ zᵀΣz."""

    def potential(self, at: Position, ceiling: float = math.inf) -> float:
        setting, z = at.setting, scale_rows(at.setting.scale, self.z)
        loads = setting.backward(at.top, z)
        square = np.vdot(z, z) + self.shared.data.layout.dot(loads, loads)[0]
        rest = float(square / 2 - np.log(setting.scale).sum())
        if math.isnan(at.energy):
            # The energy's error is at most the square of the residual.
            bounds = math.sqrt(self.shared.tolerance), 2 * (ceiling - rest)
            at.solved, at.energy = self.iterate(at, setting.residual, self.here.solved, *bounds)
        return at.energy / 2 + rest


class Gibbs(Iterative):
    """ξ is drawn given w, and then held while w moves, which leaves ½ ‖r − Fξ‖²."""

    def potential(self, at: Position, ceiling: float = math.inf) -> float:
        left = at.setting.residual - at.setting.forward(at.top, self.noise)
        return float(np.vdot(left, left)) / 2


SAMPLERS: dict[str, type[Sampler]] = {
    "marginal": Marginal,
    "determinant-free": DeterminantFree,
    "gibbs": Gibbs,
}
