"""First guesses for learned values, in whatever units the problem has."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, SolveError
from ...linalg.line_search import line_search
from ...linalg.parallel import Array, total
from ...models.likelihood import Likelihood
from ...priors.base.anchored import Anchored
from ...priors.base.protocol import Prior, fluctuations
from ..core.evaluator import Evaluator
from ..core.target import Point, Target

# A constant whose prior std is this many times that of the rest of the field counts as free.
FREE = 30.0


def first_guess(
    prior: Prior,
    likelihood: Likelihood,
    evaluator: Evaluator,
    rng: np.random.Generator,
    anchor: bool = True,
) -> Target:
    """The target with its guesses made, and with `anchor`, a free constant tied down."""
    try:
        point = Target(prior, likelihood, evaluator).at(prior.mean)
    except SolveError as error:
        raise InputError(f"the model fails at the prior's mean: {error}. Check `mean`.") from error
    space = prior.space
    shapes = fluctuations(prior, rng, 4)
    shapes -= space.average(shapes)
    spread = float(np.sqrt(space.average(shapes**2).mean()))
    ones = np.ones((space.layout.size, 1))
    blind = blind_to_constant(point, shapes / spread)

    if not blind:
        point = _guess_level(_guess_noise(point))
    point = _guess_amplitude(_guess_noise(point), shapes)
    target = point.target

    constant_precision = total(space.comm, prior.precision(ones).sum())
    sparse_and_exact = evaluator.model.linear and not blind
    if not anchor or sparse_and_exact or constant_precision * (FREE * spread) ** 2 > 1:
        return target
    # A held constant only has to be tame: it is taken out of the samples at the end.
    std, gauge = spread * (1.0 if blind else FREE), shapes[:, :1]
    gauge = gauge / (std * np.sqrt(space.layout.dot(gauge, prior.precision(gauge))))
    return replace(target, prior=Anchored(target.prior, gauge), held=blind)


def blind_to_constant(point: Point, shapes: Array) -> bool:
    """Whether each set of data responds far less to a constant than to `shapes` of that size."""
    responses = point.tangent(np.column_stack([np.ones(len(shapes)), shapes])) ** 2
    return all(
        responses[part, 0].sum() <= 1e-5 * responses[part, 1:].sum(axis=0).mean()
        for part in point.target.likelihood.parts
    )


def _guess_noise(point: Point) -> Point:
    """Start by calling the whole residual noise, so that the data pull gently at first."""
    likelihood = point.target.likelihood
    fitted = likelihood.fitted(point.values).learned
    floor = {
        k: 1e-9 * np.abs(likelihood.data[p]).max() for k, p in likelihood.unknown_noise.items()
    }
    return point.under(
        point.target.updated({k: max(v, floor[k]) or 1.0 for k, v in fitted.items()})
    )


def _guess_level(point: Point) -> Point:
    """The constant field that fits best, by Gauss-Newton steps that halve when they fail."""
    for name, parameter in point.target.prior.learned.items():
        if parameter.role != "level":
            continue
        for _ in range(100):
            slope = point.tangent(parameter.indicator(point.target.prior.space))[:, 0]
            if not slope.any():  # a region that no measurement sees
                break
            better = _shifted(point, name, float(slope @ point.residual / (slope @ slope)))
            if better is None:
                break
            point, previous = better, point
            if point.misfit > 0.999 * previous.misfit:
                break
    return point


def _shifted(point: Point, name: str, shift: float) -> Point | None:
    def trial_at(length: float) -> Point:
        target = point.target.updated({name: point.target.learned[name] + length * shift})
        return target.at(target.prior.mean)

    found = line_search(trial_at, lambda trial, _: trial.misfit - point.misfit, tries=60)
    return found[0] if found else None


def _guess_amplitude(point: Point, shapes: Array) -> Point:
    """Scale the prior so that its draws move the predictions as far as the data are off."""
    learned = point.target.prior.learned
    amplitudes = {name: h for name, h in learned.items() if h.role == "amplitude"}
    if not amplitudes or not (moved := np.sum(point.tangent(shapes) ** 2) / shapes.shape[1]):
        return point
    factor = max(point.misfit, 1.0) * np.sqrt(len(point.residual) / moved)
    values = {name: float(h.value * factor ** (1 / h.power)) for name, h in amplitudes.items()}
    return point.under(point.target.updated(values))
