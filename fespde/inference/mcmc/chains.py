"""Several chains over the members of an ensemble: their start, their warm-up and their draws."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...errors import SolveError
from ...linalg.parallel import Array
from ..core.run import Record, Run, Step
from ..core.target import Point
from .reference import Gaussian
from .samplers import DRAWS, Sampler

ANCHORS = 8


@dataclass(frozen=True, eq=False)
class Block:
    """One iteration of all chains. `draws` has the axes (node, draw, chain)."""

    draws: Array
    data_costs: Array
    log_step: float
    counts: Counter[str]
    record: Record

    @property
    def batch(self) -> Array:
        return self.draws.reshape(len(self.draws), self.data_costs.size)


@dataclass(frozen=True, eq=False)
class Chains:
    sampler: type[Sampler]
    gaussian: Gaussian
    width: float = 1.0

    def advance(
        self, fields: Array, log_step: float, rng: np.random.Generator, gain: float = 0.0
    ) -> Block:
        """Each chain has its own random numbers, whichever member runs it."""
        target, streams = self.gaussian.target, rng.spawn(fields.shape[1])
        shares = target.evaluator.share(
            lambda mine: [
                self.sampler(self.gaussian, self.width, streams[i]).advance(
                    fields[:, i], log_step, gain
                )
                for i in mine[0]
            ],
            np.array([range(len(streams))]),
            solves=0,
        )
        stretches = [stretch for share in shares for stretch in share]
        counts = sum((each.counts for each in stretches), Counter[str]())
        target.evaluator.costs.solves += counts["solves"]
        target.evaluator.costs.failed_solves += counts["failed"]
        data_costs = np.column_stack([each.data_costs for each in stretches])
        record = {
            "misfit": math.sqrt(2 * data_costs.mean() / len(target.likelihood.data)),
            "acceptance": counts["accepted"] / counts["transitions"],
        }
        draws = np.stack([each.draws for each in stretches], axis=2)
        log_step = float(np.mean([each.log_step for each in stretches]))
        return Block(draws, data_costs, log_step, counts, record)


@dataclass(frozen=True, eq=False)
class Tuning:
    """The sampler's Gaussian has the centre `mean`, and the curvature at the fields `anchors`."""

    mean: Array
    anchors: Array
    fields: Array
    log_step: float = math.log(0.3)
    width: float = 1.0
    iterations: int = 0


def warm_up(
    mode: Point, run: Run, sampler: type[Sampler], count: int, iterations: int
) -> tuple[Chains, Tuning, Gaussian]:
    """The tuned chains, where they stand, and a Gaussian that is close to the posterior."""
    target, latest = mode.target, dict[int, Gaussian]()
    halfway, curved = iterations // 2, sampler.uses_gradients and not target.evaluator.model.linear

    def gaussian(mean: Array, anchors: Array) -> Gaussian:
        if anchors.shape[1] not in latest:
            latest.clear()
            points = [target.at(anchor) for anchor in anchors.T]
            latest[len(points)] = Gaussian.fitted(mean, points, run.rng("gaussian"))
        return latest[anchors.shape[1]]

    def chains(state: Tuning) -> Chains:
        if sampler.uses_gradients:
            return Chains(sampler, gaussian(state.mean, state.anchors), state.width)
        return Chains(sampler, Gaussian.of_prior(target))

    def start() -> Tuning:
        laplace = gaussian(mode.field, mode.field[:, None])
        offsets = laplace.deviations(run.rng("starts"), count).T
        fields = np.column_stack([_within_reach(mode, laplace.centre, d) for d in offsets])
        return Tuning(mode.field, mode.field[:, None], fields)

    def step(state: Tuning, rng: np.random.Generator) -> Step[Tuning]:
        gain = 1 / (1 + state.iterations)
        block = chains(state).advance(state.fields, state.log_step, rng, gain)
        fields, done = block.draws[:, -1].copy(), state.iterations + 1
        state = replace(state, fields=fields, log_step=block.log_step, iterations=done)
        if curved and done == halfway:
            # Where the posterior is curved, the mode's Jacobian misses directions that are stiff
            # elsewhere, and those would set the step.
            spread = np.linspace(0, block.data_costs.size - 1, ANCHORS).astype(int)
            anchors = block.draws[:, spread % DRAWS, spread // DRAWS]
            state = replace(state, mean=block.batch.mean(axis=1), anchors=anchors)
        if curved and done >= halfway:
            # Short trajectories hide the width, so an estimate may rise faster than it falls.
            width = gaussian(state.mean, state.anchors).width(*np.hsplit(block.batch, 2))
            state = replace(state, width=max(width, 0.8 * state.width + 0.2 * width, 1.0))
        record = block.record | {"step": math.exp(state.log_step), "width": state.width}
        return Step(state, record, done == iterations)

    state = run.iterate("warm-up", Tuning, start, step, iterations)
    return chains(state), state, gaussian(state.mean, state.anchors)


def _within_reach(mode: Point, centre: Array, offset: Array) -> Array:
    """centre + offset, drawn in until the model solves and the data are not far off."""
    limit = mode.residual @ mode.residual + 100 * len(mode.residual)
    for share in 0.5 ** np.arange(20):
        try:
            point = mode.target.at(centre + share * offset)
        except SolveError:
            continue
        if point.residual @ point.residual < limit:
            return point.field
    return mode.field
