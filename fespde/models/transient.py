"""A model from a time loop, differentiated through pyadjoint's tape."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import numpy_adjoint  # noqa: F401  (lets the tape hold the numbers that `assemble` returns)
import pyadjoint
import ufl
from scipy import sparse

from ..errors import InputError, SolveError, unknown_name
from ..fem.space import FieldSpace
from ..linalg.parallel import Array, total
from .assembly import read
from .linear_solver import Options
from .observations import Observations
from .protocol import Prediction
from .reading import Reading
from .tape import Stage, Tape, Values, add

# Wider than the tolerances of the loop's own solvers, and far below any real difference.
_AGREEMENT = 1e-4


class Transient:
    """simulate(field) is a time loop in Firedrake that yields pairs (quantity, UFL expression).

    Each set of observations reads the expression that is yielded under its quantity, at that
    moment. The loop is taped at the first field, and the tape is replayed at all others.

    linear: declares that the observations are affine in the field, which makes inference exact.
    solver_options: PETSc's options for the replayed solves.
    """

    def __init__(
        self,
        space: FieldSpace,
        observations: Sequence[Observations],
        simulate: Callable[[Any], Iterable[tuple[str, Any]]],
        *,
        linear: bool = False,
        solver_options: Options | None = None,
    ) -> None:
        self.space, self.observations, self.linear = space, tuple(observations), linear
        self._simulate, self._options = simulate, solver_options
        self._ends = np.cumsum([0, *(each.size for each in self.observations)])
        self._tape = Tape()
        self._stages: list[Stage] | None = None
        # The first two fields' predictions, which were compared with the loop itself.
        self._checked: list[_Linearisation] = []
        self._values: Values = {}

    def predict(self, field: Array, tolerance: float = 1e-10) -> Prediction:
        field, expected = np.array(field), None
        if self._stages is None:
            expected = self._record(field)
        elif len(self._checked) < 2 and not any(self._same(field, p.field) for p in self._checked):
            with self._context():
                expected = self._run(self.space.function(field))[0]
        self._replay(field, tolerance)
        values, terms = np.empty(self._ends[-1]), []
        with self._context():
            for i, (reading, variables) in enumerate(self._readings):
                rows = slice(self._ends[i], self._ends[i + 1])
                dofs = [
                    self._values[v] if v in self._values else read(v.saved_output)
                    for v in variables
                ]
                values[rows], jacobians = reading(dofs)
                pairs = zip(variables, jacobians, strict=True)
                terms += [(rows, v, jacobian) for v, jacobian in pairs if v.is_control_dependent]
        if not np.isfinite(values).all():
            raise SolveError("the observed quantities are not finite at this field.")
        prediction = _Linearisation(self, values, field, terms, tolerance)
        if expected is not None:
            self._check(prediction, expected)
        return prediction

    @contextmanager
    def _context(self, annotate: bool = False) -> Iterator[None]:
        """Work on this model's tape, and leave the program's tape and its switch as they were."""
        with pyadjoint.set_working_tape(self._tape), pyadjoint.stop_annotating():
            if annotate:
                pyadjoint.continue_annotation()
            try:
                yield
            except firedrake.ConvergenceError as error:
                raise SolveError(f"the time loop failed at this field: {error}") from error

    def _run(self, field: Any) -> tuple[Array, list[tuple[Reading, list[Any]]]]:
        """Run the user's loop. Return the values, and each set's reading with its variables."""
        values, readings, names = np.empty(self._ends[-1]), {}, []

        def observe(pair: Any) -> None:
            if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], str)):
                raise InputError('the time loop must yield pairs such as ("heat at 0.5", u).')
            name, expression = pair
            names.append(name)
            for i in (i for i, each in enumerate(self.observations) if each.quantity == name):
                if i in readings:
                    raise InputError(f"the time loop yields '{name}' twice. Name each time apart.")
                with pyadjoint.stop_annotating():
                    reading = Reading(expression, self.observations[i])
                    own = reading([read(f) for f in reading.functions])[0]
                values[self._ends[i] : self._ends[i + 1]] = own
                # Being a block's dependency is what makes the tape keep a function's value.
                holder = pyadjoint.Block()
                for f in reading.functions if pyadjoint.annotate_tape() else ():
                    holder.add_dependency(f)
                readings[i] = reading, holder.get_dependencies()

        observe(("field", field))
        pairs = self._simulate(field)
        for pair in [None] if pairs is None or isinstance(pairs, ufl.core.expr.Expr) else pairs:
            observe(pair)
        for i, each in enumerate(self.observations):
            if i not in readings:
                known = dict.fromkeys(names)
                raise InputError(f"{each.name}: {unknown_name('quantity', each.quantity, known)}")
        return values, [readings[i] for i in range(len(readings))]

    def _record(self, field: Array) -> Array:
        self._tape, function = Tape(), self.space.function(field, "field")
        self._control = function.block_variable
        with self._context(annotate=True):
            values, self._readings = self._run(function)
        results = [v for _, variables in self._readings for v in variables]
        with self._context():
            self._stages = self._tape.stages(self._control, results, self._options)
        return values

    def _replay(self, field: Array, tolerance: float) -> None:
        if self._values.get(self._control) is not field:
            self._values, values = {}, {self._control: field}
            self._tape._recompute_count += 1  # Tells pyadjoint's solvers to assemble again.
            with self._context():
                for stage in self._stages or ():
                    stage.replay(values, tolerance)
            self._values = values

    def _same(self, a: Array, b: Array) -> bool:
        return all(self.space.comm.allgather(np.array_equal(a, b)))

    def _agree(self, a: Array, b: Array) -> bool:
        sets = zip(np.split(a, self._ends[1:-1]), np.split(b, self._ends[1:-1]), strict=True)
        floor = 1e-12 * np.abs(b).max(initial=0.0)
        return all(np.abs(p - q).max() <= _AGREEMENT * np.abs(q).max() + floor for p, q in sets)

    def _check(self, prediction: "_Linearisation", expected: Array) -> None:
        """A tape misses what Firedrake does not annotate, and nothing else would show it."""
        if not self._agree(prediction.values, expected):
            raise InputError(
                "replaying the time loop does not give what running it gives. Make its functions "
                "inside it, change them by assign, interpolate or solve and not through .dat, keep "
                "the old state in a function of its own, and let no branch depend on the field."
            )
        for first in self._checked if self.linear else ():
            change = prediction.tangent((prediction.field - first.field)[:, None])[:, 0]
            if not self._agree(first.values + change, prediction.values):
                raise InputError("the observations are not affine in the field: drop linear=True.")
        self._checked.append(prediction)


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """Each of `terms` holds some rows, a variable of the tape and the rows' derivative by it."""

    model: Transient
    values: Array
    field: Array
    terms: list[tuple[slice, Any, sparse.csr_matrix]]
    tolerance: float

    def tangent(self, directions: Array) -> Array:
        model = self.model
        model._replay(self.field, self.tolerance)
        changes = {model._control: directions}
        observed = {variable for _, variable, _ in self.terms}
        stages = model._stages or []
        last_use = {v: stage for stage in stages for v in stage.inputs if v not in observed}
        with model._context():
            for stage in stages:
                stage.tangent(model._values, changes, self.tolerance)
                for v in (v for v in stage.inputs if last_use.get(v) is stage):
                    changes.pop(v, None)
        product = np.zeros((len(self.values), directions.shape[1]))
        for rows, variable, jacobian in self.terms:
            if variable in changes:
                product[rows] += jacobian @ changes[variable]
        return np.asarray(total(model.space.comm, product))

    def adjoint(self, weights: Array) -> Array:
        model = self.model
        model._replay(self.field, self.tolerance)
        loads = {model._control: np.zeros((len(self.field), weights.shape[1]))}
        for rows, variable, jacobian in self.terms:
            add(loads, variable, jacobian.T @ weights[rows])
        with model._context():
            for stage in reversed(model._stages or []):
                stage.adjoint(model._values, loads, self.tolerance)
                for output in stage.outputs:
                    loads.pop(output, None)
        return loads[model._control]
