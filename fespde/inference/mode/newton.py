"""The mode by inexact Gauss-Newton steps, learning by marginal likelihood on the way."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from ...linalg.krylov import conjugate_gradients
from ...linalg.line_search import line_search
from ...linalg.parallel import Array, Operator
from ...priors.base.protocol import Space
from ..core.linearised import Grouping
from ..core.run import Run, Step
from ..core.target import Point, Target
from ..gaussian.covariance import factorised
from ..gaussian.grouping import grouping_for
from ..gaussian.stand_in import rough_prior
from ..learning.hyperprior import Hyperprior
from .mode import Mode, learning_step

REWEIGHTINGS = 4


def newton_step(
    point: Point, preconditioner: Operator, limit: int, tolerance: float, tilt: Array | None = None
) -> tuple[Point, float]:
    """A step that lowers the cost plus tiltᵀx, and the full step's squared length in stds."""
    target, layout = point.target, point.target.layout
    tilt = np.zeros_like(point.field) if tilt is None else tilt
    downhill = -(point.gradient + tilt)[:, None]
    curved = point
    if target.likelihood.is_heavy:
        curved = point.under(replace(target, likelihood=replace(target.likelihood, cautious=True)))
    solution = conjugate_gradients(
        layout, curved.hessian, preconditioner, downhill, limit, tolerance
    )
    step = target.constrain(solution.vectors[:, 0])
    decrement, slope = layout.dot(step, downhill[:, 0]), layout.dot(step, tilt)
    doubt = target.accuracy * np.sqrt(len(point.residual))  # what inexact solves do to a cost
    found = line_search(
        lambda length: target.at(point.field + length * step),
        lambda trial, length: trial.cost + length * slope - point.cost - doubt,
        -decrement,
        sufficient=0.1,
    )
    return found[0] if found else point, decrement


def _factorised(point: Point) -> Operator | None:
    """A linear model's Hessian changes only with the weights of a noise that is not normal."""
    exact = factorised(point.linearised()) if point.target.evaluator.model.linear else None
    return exact.solve if exact else None


def gauss_newton(
    target: Target,
    hyperprior: Hyperprior,
    run: Run,
    max_iterations: int,
    tolerance: float,
    stage: str = "mode",
    spaces: Mapping[str, Space] | None = None,
) -> Mode:
    """Stop when the step is `tolerance` of the mode's distance from the prior's mean."""
    target = replace(target, accuracy=min(target.accuracy, max(tolerance, 1e-8) / 30))
    latest: list[Point] = []
    groupings: list[Grouping | None] = []
    linear = target.gaussian

    @cache
    def fixed_preconditioner() -> Operator:
        point = target.at(target.prior.mean)
        return _factorised(point) or rough_prior(point, run.rng("stand-in")).covariance

    def step(state: Mode, rng: np.random.Generator) -> Step[Mode]:
        point = latest.pop() if latest else target.updated(state.learned).at(state.mean)
        if state.learned:
            # The same groups in every iteration, so that there is a point to converge to.
            groupings[:] = groupings or [grouping_for(point, run.rng("groups"))]
            point, state, settled, covariance = learning_step(
                point, state, hyperprior, run, groupings[0]
            )
            preconditioner, forcing = covariance.preconditioner, 0.05 if groupings[0] else 1e-3
        elif not linear and (exact := _factorised(point)):
            settled, preconditioner, forcing = True, exact, 1e-3
        else:
            settled = True
            preconditioner, forcing = fixed_preconditioner(), 1e-3 if linear else state.forcing
        new, decrement = newton_step(point, preconditioner, 200, forcing)
        # Learning would swing to and fro if the noise's weights lagged behind it.
        for _ in range(REWEIGHTINGS if state.learned and not target.likelihood.is_gaussian else 0):
            new, left = newton_step(new, preconditioner, 200, 0.1)
            if left < 0.01 * decrement:
                break
        latest.append(new)

        size = float(np.sqrt(max(decrement, 0.0) / max(new.energy, 1.0)))
        state = replace(state, mean=new.field, forcing=np.clip(size, 0.01, 0.3))
        record = {"misfit": new.misfit, "cost": new.cost, "step": size, **state.learned}
        return Step(state, record, settled and size < tolerance and forcing < 0.1)

    def start() -> Mode:
        return Mode(target.prior.mean, target.learned)

    return run.iterate(stage, Mode, start, step, max_iterations, spaces)
