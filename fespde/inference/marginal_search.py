"""The mode of the hidden layers' marginal density, by L-BFGS. A nonlinear model is relinearised."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import SolveError
from ..linalg.cholesky import Analysis
from ..linalg.lbfgs import Memory
from ..linalg.parallel import Array
from .marginal_density import Density, Trial
from .marginal_fits import Linearised
from .newton import newton_step
from .run import Run, Step
from .target import Point

STAGE = "hidden layers"
# No step changes log κ² anywhere by more than this, or a learned value by more than half of it.
STRIDE = 3.0


@dataclass(frozen=True, eq=False)
class Search:
    """A nonlinear model is linearised at `mean`. `fields` are the fit's, and `cost` starts at 0."""

    mean: Array
    fields: Array
    position: Array
    steps: Array
    changes: Array
    cost: float = 0.0
    gains: list[float] = field(default_factory=list)


class Searcher:
    def __init__(self, density: Density, run: Run, tolerance: float) -> None:
        self.density, self.run, self.tolerance = density, run, tolerance
        self.target, self.layout = density.target, density.space.layout
        self._linear, self._analysis = self.target.evaluator.model.linear, Analysis()
        self._latest: tuple[Linearised, Trial] | None = None

    def search(self, limit: int) -> tuple[Array, Linearised, Trial]:
        """The field's mean, the model as last linearised, and the best trial."""
        spaces = dict.fromkeys(("position", "steps", "changes"), self.density.space)
        state = self.run.iterate(STAGE, Search, self._start, self._step, limit, spaces)
        return state.mean, *self._resume(state)

    def _start(self) -> Search:
        model = self._linearise(self.target.at(self.target.prior.mean))
        trial = self.density.at(np.zeros(self.layout.size), model)
        self._latest = model, trial
        memory = Memory.empty(self.layout)
        return Search(model.point.field, trial.fit.fields, trial.position, *memory)

    def _resume(self, state: Search) -> tuple[Linearised, Trial]:
        if self._latest is None:
            model = self._linearise(self.target.at(state.mean))
            self._latest = model, self.density.at(state.position, model, state.fields)
        return self._latest

    def _linearise(self, point: Point) -> Linearised:
        return Linearised(point, self.run.rng("probes"), self._analysis)

    def _step(self, state: Search, _: np.random.Generator) -> Step[Search]:
        (model, old), memory = self._resume(state), Memory(state.steps, state.changes)
        new = self._line_search(model, old, memory.direction(self.layout, old.gradient))
        step, change = new.position - old.position, new.gradient - old.gradient
        memory = (
            Memory.empty(self.layout) if new is old else memory.extended(self.layout, step, change)
        )
        gain = -old.rise_to(new)
        mean, cost, residual = new.fit.fields[:, 0], state.cost - gain, new.fit.residual
        if not self._linear:
            point, decrement = newton_step(new.point, new.fit.preconditioner, 30, 1e-2)
            mean, residual, model = point.field, point.residual, self._linearise(point)
            new, gain = self.density.at(new.position, model, new.fit.fields), gain + decrement / 2
        self._latest = model, new

        gains, noise = [*state.gains[-2:], gain], self.density.split(new.position)[0]
        size = float(np.mean(gains) / (10 + self.layout.dot(noise, noise).sum() / 2))
        record = {"misfit": float(np.sqrt(np.mean(residual**2))), "cost": cost, "step": size}
        state = Search(mean, new.fit.fields, new.position, *memory, cost, gains)
        converged = len(gains) == 3 and size < self.tolerance
        return Step(state, record | new.point.target.learned, converged)

    def _line_search(self, model: Linearised, old: Trial, direction: Array) -> Trial:
        """Backtrack to a trial of lower cost, or else to the old one.

        A cost that is partly an integral of gradients holds only for short steps, so none grows.
        """
        noise, values = self.density.split(direction)
        local = np.abs(old.hidden.tangent(noise[..., None])).max(initial=0.0)
        length = STRIDE / max(STRIDE, *self.layout.comm.allgather(local), *2 * np.abs(values))
        slope = self.layout.dot(old.gradient, direction)
        for _ in range(5):
            try:
                new = self.density.at(old.position + length * direction, model, old.fit.fields)
            except SolveError:
                length /= 4
                continue
            if (rise := old.rise_to(new)) <= 1e-3 * length * slope:
                return new
            length *= max(0.1, -length * slope / (2 * (rise - length * slope)))
        return old
