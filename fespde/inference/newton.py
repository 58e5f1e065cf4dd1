"""The mode by inexact Gauss-Newton steps, learning by marginal likelihood on the way."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import SolveError
from ..linalg.krylov import conjugate_gradients
from ..linalg.parallel import Array, Operator
from .covariance import factorised, invert
from .evidence import evidence
from .run import Run, Step
from .target import Point, Target


def newton_step(
    point: Point, preconditioner: Operator, limit: int, tolerance: float, tilt: Array | None = None
) -> tuple[Point, float]:
    """A step that lowers the cost plus tiltᵀx, and the full step's squared length in stds."""
    target, layout = point.target, point.target.layout
    tilt = np.zeros_like(point.field) if tilt is None else tilt
    downhill = -(point.gradient + tilt)[:, None]
    solution = conjugate_gradients(
        layout, point.hessian, preconditioner, downhill, limit, tolerance
    )
    step = target.constrain(solution.vectors[:, 0])
    decrement, slope = layout.dot(step, downhill[:, 0]), layout.dot(step, tilt)
    doubt = target.accuracy * np.sqrt(len(point.residual))  # what inexact solves do to a cost
    for length in 0.5 ** np.arange(20):
        try:
            trial = target.at(point.field + length * step)
        except SolveError:
            continue
        if trial.cost + length * slope <= point.cost - 0.1 * length * decrement + doubt:
            return trial, decrement
    return point, decrement


@dataclass(frozen=True, eq=False)
class Mode:
    mean: Array
    learned: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    last_step: list[float] = field(default_factory=list)
    forcing: float = 0.3


def find_mode(target: Target, run: Run, max_iterations: int, tolerance: float) -> Mode:
    """Stop when the step is `tolerance` of the mode's distance from the prior's mean."""
    target = replace(target, accuracy=min(target.accuracy, max(tolerance, 1e-8) / 30))
    latest: list[Point] = []
    # With nothing to learn, a linear model's Hessian never changes, and one factor is exact.
    fixed = target.evaluator.model.linear and not target.learned
    exact = factorised(target.at(target.prior.mean)) if fixed else None

    def step(state: Mode, rng: np.random.Generator) -> Step[Mode]:
        point = latest.pop() if latest else target.updated(state.learned).at(state.mean)
        settled, intervals, change = True, {}, np.zeros(0)
        if state.learned:
            covariance = invert(point, run.rng("basis"))
            # The same probes in every iteration, so that there is a point to converge to.
            learning = evidence(covariance, target.learned, run.rng("evidence"))
            settled, intervals = learning.distance < 0.05, learning.intervals()
            change = learning.step()
            if state.last_step and change @ learning.information @ state.last_step < 0:
                change /= 2  # the last step overshot
            point = point.under(point.target.updated(learning.moved(change)))
            preconditioner, forcing = covariance.preconditioner, 1e-3
        elif exact:
            preconditioner, forcing = exact.solve, 1e-3
        else:
            preconditioner, forcing = point.target.prior.covariance, state.forcing
        new, decrement = newton_step(point, preconditioner, 200, forcing)
        latest.append(new)

        energy = 2 * new.cost - new.residual @ new.residual
        size = float(np.sqrt(max(decrement, 0.0) / max(energy, 1.0)))
        learned = new.target.learned
        state = Mode(new.field, learned, intervals, change.tolist(), np.clip(size, 0.01, 0.3))
        record = {"misfit": new.misfit, "cost": new.cost, "step": size, **learned}
        return Step(state, record, settled and size < tolerance and forcing < 0.1)

    return run.iterate(
        "mode", Mode, lambda: Mode(target.prior.mean, target.learned), step, max_iterations
    )
