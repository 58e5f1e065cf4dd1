"""One Markov chain: split Hamiltonian Monte Carlo, and pCN.

Both turn the field and a fresh velocity about the centre of a Gaussian, which leaves that Gaussian
unchanged. The potential is what the posterior's cost has beyond it.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ...errors import SolveError
from ...linalg.parallel import Array
from .frame import Draws
from .reference import Gaussian
from .values import Values, carried

DRAWS = 20  # of each chain in one iteration
MAX_STEPS = 256  # in one trajectory
DIVERGENT = 1000.0  # an error in the energy from which no trajectory comes back


class Position(NamedTuple):
    """`offset` is from the Gaussian's centre; `kick` is Σ times the potential's `gradient`."""

    offset: Array
    data_cost: float
    potential: float
    gradient: Array
    kick: Array


class Proposal(NamedTuple):
    """`log_ratio` is Metropolis's. Where the model failed, it only tunes the step."""

    position: Position | None
    log_ratio: float


def turn(offset: Array, velocity: Array, angle: float) -> tuple[Array, Array]:
    c, s = math.cos(angle), math.sin(angle)
    return c * offset + s * velocity, c * velocity - s * offset


@dataclass(eq=False)
class Sampler(ABC):
    """A chain on this member of the ensemble alone.

    `width` is how much wider than the Gaussian the posterior is, at most. With `values`, each
    draw moves those too, and `gaussian` follows them.
    """

    gaussian: Gaussian
    width: float
    rng: np.random.Generator
    values: Values | None = None
    counts: Counter[str] = field(default_factory=Counter)

    uses_gradients: ClassVar[bool]
    best_acceptance: ClassVar[float]
    transitions_a_draw: ClassVar[int]
    longest_step: ClassVar[float] = math.pi

    @abstractmethod
    def transition(self, start: Position, velocity: Array, step: float) -> tuple[Position, float]:
        """The next position, and the chance of acceptance that the step allowed."""

    def position(self, offset: Array) -> Position:
        gaussian, target = self.gaussian, self.gaussian.target
        self.counts["solves"] += 1 + self.uses_gradients
        prediction = target.evaluator.solve(gaussian.centre + offset, target.tolerance)
        data_cost = target.likelihood.misfit(target.likelihood.errors(prediction.values)).cost
        remainder, gradient = gaussian.remainder(offset)
        kick = gradient
        if self.uses_gradients:
            weights = target.likelihood.slope(prediction.values)
            gradient = gradient + prediction.adjoint(weights[:, None])[:, 0]
            kick = gaussian.covariance(gradient)
        return Position(offset, data_cost, data_cost + remainder, gradient, kick)

    def kick(self, here: Position, velocity: Array, time: float) -> tuple[Array, float]:
        """The new velocity, and the change in ½ vᵀΣ⁻¹v."""
        change = -time * here.kick
        work = -time * self.gaussian.target.layout.dot(here.gradient, velocity + change / 2)
        return velocity + change, float(work)

    def advance(
        self, start: Array, coordinates: Array, log_step: float, gain: float
    ) -> tuple[tuple[float, list[float]], Draws]:
        """The log of the step and the values' coordinates, and draws. A `gain` adapts the step.

        A trace is the coordinates, and the data's cost.
        """
        self.gaussian = self.values.gaussian(coordinates) if self.values else self.gaussian
        here, draws = self.position(start - self.gaussian.centre), np.empty((len(start), DRAWS))
        traces, log_steps = [], []
        for i in range(DRAWS):
            if self.values:
                here, coordinates = self._move_values(self.values, here, coordinates)
            for velocity in self.gaussian.deviations(self.rng, self.transitions_a_draw).T:
                self.counts["transitions"] += 1
                here, chance = self.transition(here, velocity, math.exp(log_step))
                log_step += gain * (chance - self.best_acceptance) / self.transitions_a_draw**0.5
                log_step = min(log_step, math.log(self.longest_step))
                log_steps.append(log_step)
            draws[:, i] = self.gaussian.centre + here.offset
            traces.append([*coordinates, here.data_cost])
        settled = float(np.mean(log_steps[len(log_steps) // 2 :]))
        return (settled, coordinates.tolist()), Draws(draws, np.array(traces), self.counts)

    def _move_values(self, values: Values, here: Position, old: Array) -> tuple[Position, Array]:
        before, ceiling = self.gaussian, here.potential + self.rng.exponential()
        # Far out, round-off may spoil a factor. Such values are all but impossible anyway.
        with suppress(SolveError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            new, odds = values.proposal(old, self.rng)
            ceiling += values.cost(old, before) + odds
            self.gaussian = values.gaussian(new)
            there = self.position(carried(here.offset, before, self.gaussian))
            if there.potential + values.cost(new, self.gaussian) <= ceiling:
                return there, new
        self.gaussian = before
        return here, old


class Metropolis(Sampler):
    @abstractmethod
    def propose(self, start: Position, velocity: Array, step: float) -> Proposal:
        """Where the chain might go next."""

    def transition(self, start: Position, velocity: Array, step: float) -> tuple[Position, float]:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                proposal, log_ratio = self.propose(start, velocity, step)
        except SolveError:
            proposal, log_ratio = None, -math.inf
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        if proposal is None:
            self.counts["failed"] += 1
        elif self.rng.random() < chance:
            self.counts["accepted"] += 1
            return proposal, chance
        return start, chance


class CrankNicolson(Metropolis):
    """One turn about the prior's mean (Cotter, Roberts, Stuart, White); β is the step's sine."""

    uses_gradients, best_acceptance, transitions_a_draw = False, 0.25, 20

    def propose(self, start: Position, velocity: Array, step: float) -> Proposal:
        end = self.position(turn(start.offset, velocity, min(step, math.pi / 2))[0])
        return Proposal(end, start.potential - end.potential)


class Hamiltonian(Metropolis):
    """Turns between kicks by the potential, with Σ⁻¹ as the mass matrix."""

    uses_gradients, best_acceptance, transitions_a_draw = True, 0.8, 1

    def propose(self, start: Position, velocity: Array, step: float) -> Proposal:
        # A quarter turn in the widest direction forgets the start. Varied lengths avoid resonance,
        # and varied steps get a chain through regions that are stiffer than most.
        length = math.pi * self.width * self.rng.uniform(0.25, 0.75)
        step *= self.rng.uniform(0.5, 1.5)
        steps = math.ceil(length / step)
        step, here, work, errors = length / steps, start, 0.0, [0.0]
        for _ in range(min(steps, MAX_STEPS)):
            velocity, before = self.kick(here, velocity, step / 2)
            offset, velocity = turn(here.offset, velocity, step)
            try:
                here = self.position(offset)
            except SolveError:
                # Shorter steps would run into the same wall, so judge the step by the way there.
                return Proposal(None, -math.inf if here is start else -abs(errors[-1]))
            velocity, after = self.kick(here, velocity, step / 2)
            work += before + after
            errors.append(here.potential - start.potential + work)
            # The range is the same for the reversed trajectory, so stopping keeps the balance.
            if not (math.isfinite(errors[-1]) and max(errors) - min(errors) < DIVERGENT):
                self.counts["divergent"] += 1
                return Proposal(start, -math.inf)
        return Proposal(here, -errors[-1])
