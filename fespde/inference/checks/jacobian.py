"""The test, before any inference, that a model's Jacobian belongs to its predictions."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, SolveError
from ...fem.unknowns import blocks_of
from ...linalg.parallel import Array, total
from ..core.evaluator import Evaluator
from ..core.pushforward import field_target, pushed
from ..core.run import Costs
from ..core.target import Target

Mask = NDArray[np.bool_]

# An error counts if it is this share of a response, and this many noise stds over a prior's draw.
SHARE, HARMLESS = 0.05, 0.01
STEPS = 3e-2, 3e-3, 3e-4, 3e-5  # of a draw
# From the prior's mean, in draws: there a model may have a kink, or a wrong factor may be 1.
OFFSETS = 0.3, 0.03, 0.003
_MEND = "Mend its derivatives; fespde.taylor_test(model, field) gives 2 once they are right."


def require_right_jacobian(target: Target, rng: np.random.Generator) -> None:
    """Raise an InputError if J is wrong or zero, along a draw of any one unknown from the prior.

    A right model pays a solve and a tangent for each unknown, one more solve, and two adjoints.
    """
    prior = target.prior
    fields = pushed(target, np.column_stack([prior.mean, prior.sample(rng, 3)]))[0]
    centre, draws = fields[:, 0], fields[:, 1:] - fields[:, :1]
    evaluator = replace(field_target(target).evaluator, costs=Costs())
    space, directions = evaluator.model.space, {}
    for block in blocks_of(space):
        # The largest, as one draw of a scalar may be next to nothing.
        if (sizes := total(space.comm, np.sum(draws[block.rows] ** 2, axis=0))).any():
            directions[block.name or "the field"] = block.only(draws[:, np.argmax(sizes)])
    batch, likelihood = [*directions.values()], target.likelihood
    readings = np.concatenate([each.values.ravel() for each in likelihood.observations])
    noise = likelihood.noise / likelihood.gains(readings)  # in their units, if it is of logarithms
    for offset in OFFSETS if directions else ():
        at = centre + offset * draws[:, 0]
        trial = _Trial(evaluator, noise, likelihood.parts, at, np.column_stack(batch))
        # A model may fail so far out, and in its own ways.
        try:
            fault = trial.fault([*directions], max(1e-2 * target.tolerance, 1e-12), rng)
        except InputError:
            raise
        except (SolveError, ArithmeticError, ValueError):
            continue
        if fault:
            raise InputError(fault)
        return


@dataclass(frozen=True, eq=False)
class _Trial:
    """Responses are over the noise, with a column for each of `directions` from `field`."""

    evaluator: Evaluator
    noise: Array
    sets: list[slice]
    field: Array
    directions: Array

    def fault(self, names: list[str], tolerance: float, rng: np.random.Generator) -> str:
        """A glance, and only if that raises a doubt, a close look."""
        linear = self.evaluator.model.linear
        values, slopes, mismatched = self._products(tolerance, rng)
        step = 1.0 if linear else STEPS[0] / 3
        columns = [self._slope(values, d, step, tolerance) for d in self.directions.T]
        seen = np.column_stack(columns)
        if not (seen.any() or slopes.any() or mismatched.any()):
            return (
                "the model's predictions do not depend on the unknowns, so the result would be the"
                " prior. Check that it computes them from the field that it is given."
            )
        doubts = self._differ(seen, slopes)
        if not (doubts.any() or mismatched.any()):
            return ""

        with suppress(SolveError):
            values, slopes, mismatched = self._products(tight := min(tolerance, 1e-10), rng)
            tolerance = tight
        observations = self.evaluator.model.observations
        for j in np.flatnonzero(doubts.any(axis=0)):
            d, slope = self.directions[:, j], slopes[:, j]
            wrong, right, found = self._judge(values, d, slope, tolerance)
            for i in np.flatnonzero(wrong).tolist():
                said, true = self._norms(slope)[i], self._norms(found)[i]
                return (
                    f"the model's Jacobian is {'wrong' if said else 'zero'}. A change in {names[j]}"
                    f" moves '{observations[i].name}' by {true:.3g} noise stds, where the Jacobian"
                    f" gives {said:.3g} and misses by {self._norms(found - slope)[i]:.3g}. {_MEND}"
                )
            if linear and np.any(
                right & self._differ(self._slope(values, d, 1.0, tolerance), slope)
            ):
                return f"the model is not linear in {names[j]}, but says so. Drop linear=True."
        for j in np.flatnonzero(mismatched):
            return (
                f"the model's adjoint is not the transpose of its tangent, in {names[j]}. {_MEND}"
            )
        return ""

    def _products(self, tolerance: float, rng: np.random.Generator) -> tuple[Array, Array, Mask]:
        """The values, J times the directions, and for each whether the adjoint disagrees."""
        prediction, values = self.evaluator.predict(self.field, tolerance)
        slopes = self.evaluator.product(prediction.tangent, self.directions) / self.noise[:, None]
        # Each set gets an equal say: once along its responses, and once at random.
        sizes = (
            np.repeat(self._norms(slopes), [len(values[s]) for s in self.sets], axis=0) + HARMLESS
        )
        random = rng.standard_normal(len(values)) / sizes.max(axis=1)
        weights = np.column_stack([np.sum(slopes / sizes, axis=1), random])
        loads = self.evaluator.product(prediction.adjoint, weights / self.noise[:, None])
        backward = self.evaluator.model.space.layout.gram(loads, self.directions)
        forward = weights.T @ slopes
        usual = np.maximum(np.abs(forward), np.sqrt(weights.T**2 @ slopes**2))
        allowed = SHARE * usual + HARMLESS * np.abs(weights).max(axis=0)[:, None]
        return values, slopes, ~np.all(np.abs(forward - backward) <= allowed, axis=0)

    def _judge(
        self, values: Array, d: Array, slope: Array, tolerance: float
    ) -> tuple[Mask, Mask, Array]:
        """For each set, whether `slope` is wrong and whether it is right; and the true one.

        It is wrong only if no step bears it out, and differences to both sides and over two steps
        agree with each other far better. At a kink, or in a solver's noise, they do not.
        """
        right, refuted, sides = np.zeros(len(self.sets), bool), np.zeros(len(self.sets), bool), []
        for h in STEPS:
            sides.append([self._slope(values, d, step, tolerance) for step in (h, -h)])
            right |= ~self._differ(np.mean(sides[-1], axis=0), slope)
            if right.all():
                break
        found = slope.copy()
        for longer, (ahead, behind) in pairwise(sides):
            central = (ahead + behind) / 2
            doubt = self._norms(ahead - behind) + self._norms(central - np.mean(longer, axis=0))
            for i in np.flatnonzero(~(self._norms(central - slope) <= 3 * doubt)):
                refuted[i], found[self.sets[i]] = True, central[self.sets[i]]
        return refuted & ~right, right, found

    def _slope(self, values: Array, d: Array, step: float, tolerance: float) -> Array:
        moved = self.evaluator.predict(self.field + step * d, tolerance)[1]
        return np.asarray((moved - values) / (step * self.noise))

    def _norms(self, responses: Array) -> Array:
        return np.array([np.linalg.norm(responses[rows], axis=0) for rows in self.sets])

    def _differ(self, found: Array, slopes: Array) -> Mask:
        return ~(self._norms(found - slopes) <= SHARE * self._norms(found) + HARMLESS)
