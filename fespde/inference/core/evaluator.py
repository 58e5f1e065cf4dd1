"""Calls to the model: counted, timed, and shared out over an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import SolveError
from ...linalg.parallel import Array, Operator
from ...models.protocol import Model, Prediction
from .run import Costs


@dataclass(frozen=True)
class Evaluator:
    """`members` joins the ranks that hold the same part of the mesh in each copy of the model.

    Each copy takes its share of a batch, and all get the whole outcome to the last bit, so that
    they go on in step.
    """

    model: Model
    costs: Costs
    members: MPI.Comm

    def share(self, task: Callable[[Array], Any], batch: Array, solves: int) -> list[Any]:
        """Each member's result of `task` on its columns, which cost `solves` apiece."""
        self.costs.solves += solves * batch.shape[1]
        mine = np.array_split(batch, self.members.size, axis=1)[self.members.rank]
        with self.costs.timed("gradients"):
            try:
                result = task(np.ascontiguousarray(mine)) if mine.shape[1] else None
            except SolveError as error:
                result = error
            results = self.members.allgather(result) if self.members.size > 1 else [result]
        for result in results:
            if isinstance(result, SolveError):
                self.costs.failed_solves += 1
                raise result
        return [result for result in results if result is not None]

    def product(self, operator: Operator, batch: Array) -> Array:
        results = self.share(operator, batch, 1)
        return np.asarray(results[0] if len(results) == 1 else np.hstack(results))

    def solve(self, field: Array, tolerance: float) -> Prediction:
        """One member's own prediction."""
        prediction = self.model.predict(np.ascontiguousarray(field), tolerance)
        if not np.isfinite(prediction.values).all():
            raise SolveError("the model predicts values that are not finite")
        return prediction

    def predict(self, field: Array, tolerance: float) -> tuple[Prediction, Array]:
        """Every member's prediction at the same field, and the values that all agree on."""
        # On several ranks, PETSc frees dropped matrices only when all ask for it together.
        PETSc.garbage_cleanup(self.model.space.comm)
        own: list[Prediction] = []

        def task(_: Array) -> Array:
            own.append(self.solve(field, tolerance))
            return own[0].values

        values = self.share(task, np.empty((0, self.members.size)), 1)[0]
        return own[0], values
