"""The mode by L-BFGS, with the prior's covariance as its first inverse Hessian."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...linalg.lbfgs import Memory
from ...linalg.line_search import line_search
from ...linalg.parallel import Array
from ..core.run import Run, Step
from ..core.target import Point, Target
from ..learning.hyperprior import Hyperprior
from .mode import Mode, learning_step

WINDOW = 10  # iterations over which progress is judged
BETWEEN_LEARNING = 50  # iterations, at most


@dataclass(frozen=True, eq=False, kw_only=True)
class Descent(Mode):
    """`costs` are those since the learned values last changed."""

    steps: Array
    changes: Array
    costs: list[float] = field(default_factory=list)
    stalled: bool = False


def descend(
    target: Target, hyperprior: Hyperprior, run: Run, limit: int, tolerance: float, stage: str
) -> tuple[Mode, bool]:
    """The mode, and whether it was reached.

    The fall of the cost over the last iterations stands for half the squared Newton step.
    """
    target = replace(target, accuracy=min(target.accuracy, max(tolerance, 1e-8) / 100))
    layout, latest, empty = target.layout, list[Point](), Memory.empty(target.layout)

    def step(state: Descent, rng: np.random.Generator) -> Step[Descent]:
        point = latest.pop() if latest else target.updated(state.learned).at(state.mean)
        memory, costs = Memory(state.steps, state.changes), state.costs or [point.cost]
        new, memory = _advance(point, memory) or _advance(point, empty) or (point, empty)
        costs = [*costs, new.cost]

        energy = max(new.energy, 1.0)
        size = float(np.sqrt(2 * (costs[-1 - WINDOW :][0] - new.cost) / energy))
        stuck = new is point
        done = stuck or (len(costs) > WINDOW and size < tolerance)
        # Where no step lowers the cost, the gradient tells round-off from a wrong derivative.
        stalled = stuck and _squared_gradient(point) > energy
        if state.learned and (done or len(costs) > BETWEEN_LEARNING):
            new, state, settled, _ = learning_step(new, state, hyperprior, run)
            done, costs = done and settled, []
        latest.append(new)
        costs = costs if state.learned else costs[-WINDOW:]
        state = replace(state, mean=new.field, costs=costs, stalled=stalled, **memory._asdict())
        record = {"misfit": new.misfit, "cost": new.cost, "step": size, **state.learned}
        return Step(state, record, done)

    def _advance(point: Point, memory: Memory) -> tuple[Point, Memory] | None:
        def covariance(loads: Array) -> Array:
            return target.constrain(point.target.prior.covariance(loads))

        direction = memory.direction(layout, point.gradient, covariance)
        slope = float(layout.dot(point.gradient, direction))
        found = line_search(
            lambda length: point.target.at(point.field + length * direction),
            lambda trial, _: trial.cost - point.cost,
            slope,
            tries=25,
            least=0.1,
            steep=lambda trial: layout.dot(trial.gradient, direction) < 0.9 * slope,
        )
        if not found:
            return None
        new, length = found
        return new, memory.extended(layout, length * direction, new.gradient - point.gradient)

    def start() -> Descent:
        return Descent(target.prior.mean, target.learned, **empty._asdict())

    state = run.iterate(stage, Descent, start, step, limit)
    return state, run.stages[stage].converged and not state.stalled


def _squared_gradient(point: Point) -> float:
    target, gradient = point.target, point.gradient[:, None]
    return float(
        target.layout.dot(gradient, target.constrain(target.prior.covariance(gradient)))[0]
    )
