"""The No-U-Turn sampler: mici's multinomial tree, grown by the split steps of the other samplers.

mici sees a state only through the energy, the step and the U-turn test. Those reduce over the
ranks, so every rank grows the same tree from its own part of the vectors.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SolveError
from ...linalg.parallel import Array
from .samplers import DIVERGENT, Position, Sampler, turn


@dataclass(eq=False)
class _State:
    """`mom` and `dir` are mici's names. `mom` is Σ⁻¹ velocity, and `pull` is Σ⁻¹ offset.

    A turn keeps the Gaussian's energy, so only the potential and the kicks' `work` count.
    """

    position: Position
    velocity: Array
    mom: Array
    pull: Array
    work: float = 0.0
    time: float = 0.0
    dir: int = 1


@dataclass(eq=False)
class _Dynamics:
    """Both mici's system and its integrator."""

    sampler: Sampler
    step_size: float

    def h(self, state: _State) -> float:
        return state.position.potential + state.work

    def step(self, state: _State) -> _State:
        from mici.errors import ConvergenceError

        time, here = state.dir * self.step_size, state.position
        velocity, before = self.sampler.kick(here, state.velocity, time / 2)
        offset, velocity = turn(here.offset, velocity, time)
        pull, momentum = turn(state.pull, state.mom - time / 2 * here.gradient, time)
        try:
            here = self.sampler.position(offset)
        except SolveError as error:
            raise ConvergenceError(str(error)) from error
        velocity, after = self.sampler.kick(here, velocity, time / 2)
        momentum -= time / 2 * here.gradient
        work = state.work + before + after
        return _State(here, velocity, momentum, pull, work, state.time + time, state.dir)

    def turned_back(self, first: _State, last: _State, momenta: Array) -> bool:
        # The many directions that the Gaussian fits turn back after π and outvote the few that are
        # wider, which would be left to a random walk. So those get an eighth of a turn first.
        if last.time - first.time < math.pi / 4 * (self.sampler.width - 1):
            return False
        ends = np.column_stack([first.velocity, last.velocity])
        return bool(self.sampler.gaussian.target.layout.gram(ends, momenta).min() < 0)


class NoUTurn(Sampler):
    """Doubles a trajectory until it turns back (Hoffman, Gelman; Betancourt), up to 1,023 steps."""

    uses_gradients, best_acceptance, transitions_a_draw = True, 0.8, 1
    # A Gaussian posterior allows any step, but a U-turn can be seen only if it takes several.
    longest_step = 1.0

    def transition(self, start: Position, velocity: Array, step: float) -> tuple[Position, float]:
        from mici.transitions import MultinomialDynamicIntegrationTransition

        # Varied steps get a chain through regions that are stiffer than most.
        dynamics: Any = _Dynamics(self, step * self.rng.uniform(0.7, 1.3))
        tree: Any = MultinomialDynamicIntegrationTransition(
            dynamics, dynamics, max_delta_h=DIVERGENT, termination_criterion=_Dynamics.turned_back
        )
        momentum, pull = self.gaussian.precision(np.column_stack([velocity, start.offset])).T
        with np.errstate(over="ignore", invalid="ignore"):
            end, found = tree.sample(_State(start, velocity, momentum, pull), self.rng)
        self.counts["divergent"] += found["diverging"]
        self.counts["failed"] += found["convergence_error"]
        self.counts["accepted"] += end.position is not start
        return end.position, float(found["av_metrop_accept_prob"])
