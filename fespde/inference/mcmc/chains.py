"""Several chains over the members of an ensemble: their start, their warm-up and their draws."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...linalg.line_search import line_search
from ...linalg.parallel import Array
from ..core.run import Run, Step
from ..core.target import Point
from ..learning.evidence import Evidence
from .frame import Draws, each_chain
from .reference import Gaussian
from .samplers import DRAWS, Sampler
from .values import Values

ANCHORS = 8


@dataclass(frozen=True, eq=False)
class Chains:
    sampler: type[Sampler]
    gaussian: Gaussian
    width: float = 1.0
    values: Values | None = None

    def advance(
        self,
        fields: Array,
        coordinates: list[list[float]],
        log_step: float,
        rng: np.random.Generator,
        gain: float = 0.0,
    ) -> tuple[float, list[list[float]], Draws]:
        def one(i: int, stream: np.random.Generator) -> tuple[tuple[float, list[float]], Draws]:
            sampler = self.sampler(self.gaussian, self.width, stream, self.values)
            own = np.array(coordinates[i] if self.values else [])
            return sampler.advance(fields[:, i], own, log_step, gain)

        target = self.gaussian.target
        ends, draws = each_chain(target.evaluator, fields.shape[1], rng, one)
        log_steps, coordinates = map(list, zip(*ends, strict=True))
        target.evaluator.costs.solves += draws.counts["solves"]
        target.evaluator.costs.failed_solves += draws.counts["failed"]
        misfit = math.sqrt(2 * draws.traces[..., -1].mean() / len(target.likelihood.data))
        acceptance = draws.counts["accepted"] / draws.counts["transitions"]
        record = {"misfit": misfit, "acceptance": acceptance}
        return float(np.mean(log_steps)), coordinates, draws._replace(record=record)


@dataclass(frozen=True, eq=False)
class Tuning:
    """The sampler's Gaussian has the centre `mean`, and the curvature at the fields `anchors`."""

    mean: Array
    anchors: Array
    fields: Array
    log_step: float = math.log(0.3)
    width: float = 1.0
    iterations: int = 0
    coordinates: list[list[float]] = field(default_factory=list)
    visited: list[list[float]] = field(default_factory=list)


def warm_up(
    mode: Point,
    found: Evidence | None,
    run: Run,
    sampler: type[Sampler],
    count: int,
    iterations: int,
) -> tuple[Chains, Tuning, Gaussian]:
    """The tuned chains, where they stand, and a Gaussian that is close to the posterior.

    With `found`, which is the evidence at the mode, the chains move the learned values too.
    """
    target, latest = mode.target, dict[int, Gaussian]()
    halfway, curved = iterations // 2, sampler.uses_gradients and not target.gaussian

    def gaussian(mean: Array, anchors: Array) -> Gaussian:
        if anchors.shape[1] not in latest:
            latest.clear()
            points = [target.at(anchor) for anchor in anchors.T]
            latest[len(points)] = Gaussian.fitted(mean, points, run.rng("gaussian"))
        return latest[anchors.shape[1]]

    def chains(state: Tuning) -> Chains:
        fitted = sampler.uses_gradients
        base = gaussian(state.mean, state.anchors) if fitted else Gaussian.of_prior(target)
        # A checkpoint may hold chains that began with the values fixed.
        values = (
            Values(mode, base, found, state.visited) if found and any(state.coordinates) else None
        )
        return Chains(sampler, base, state.width, values)

    def start() -> Tuning:
        laplace = gaussian(mode.field, mode.field[:, None])
        offsets = laplace.deviations(run.rng("starts"), count).T
        fields = np.column_stack([_within_reach(mode, laplace.centre, d) for d in offsets])
        coordinates = np.zeros((count, len(found.coordinates) if found else 0)).tolist()
        return Tuning(mode.field, mode.field[:, None], fields, coordinates=coordinates)

    def step(state: Tuning, rng: np.random.Generator) -> Step[Tuning]:
        gain = 1 / (1 + state.iterations)
        where = state.fields, state.coordinates, state.log_step
        log_step, coordinates, block = chains(state).advance(*where, rng, gain)
        visited = np.concatenate(block.traces)[:, :-1].tolist() if any(coordinates) else []
        state = replace(state, coordinates=coordinates, visited=state.visited + visited)
        fields, done = block.fields[:, -1].copy(), state.iterations + 1
        state = replace(state, fields=fields, log_step=log_step, iterations=done)
        if curved and done == halfway:
            # Where the posterior is curved, the mode's Jacobian misses directions that are stiff
            # elsewhere, and those would set the step.
            spread = np.linspace(0, block.batch.shape[1] - 1, ANCHORS).astype(int)
            anchors = block.fields[:, spread % DRAWS, spread // DRAWS]
            state = replace(state, mean=block.batch.mean(axis=1), anchors=anchors)
        if curved and done >= halfway:
            # Short trajectories hide the width, so an estimate may rise faster than it falls.
            width = gaussian(state.mean, state.anchors).width(*np.hsplit(block.batch, 2))
            state = replace(state, width=max(width, 0.8 * state.width + 0.2 * width, 1.0))
        record = {**block.record, "step": math.exp(state.log_step), "width": state.width}
        return Step(state, record, done == iterations)

    state = run.iterate("warm-up", Tuning, start, step, iterations)
    return chains(state), state, gaussian(state.mean, state.anchors)


def _within_reach(mode: Point, centre: Array, offset: Array) -> Array:
    """centre + offset, drawn in until the model solves and the data are not far off."""
    limit = mode.data_cost + 50 * len(mode.values)
    found = line_search(
        lambda share: mode.target.at(centre + share * offset), lambda at, _: at.data_cost - limit
    )
    return found[0].field if found else mode.field
