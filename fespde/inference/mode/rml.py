"""Randomised maximum likelihood for level sets, with the interfaces sharpened by stages."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import SolveError
from ...fem.unknowns import blocks_of
from ...linalg.parallel import Array
from ...models.protocol import Model
from ...priors.base.non_gaussian import AnyPrior, numbers_of
from ...priors.base.protocol import fluctuations
from ...priors.level_set.prior import level_sets, with_level_sets
from ..core.method import ErrorBars, Outcome, kind_of, require_valid
from ..core.pushforward import field_target
from ..core.run import Run, Step
from ..core.summary import Check, Estimate
from ..core.target import Point, Target
from ..gaussian.covariance import MOST_RANK
from ..learning.hyperprior import Hyperprior
from .non_centred import TRIED, TargetMethod, sample_fit
from .randomised import Randomised, anchors

STAGES, SOFTEST = 6, 0.25  # the first stage has this share of the sharpness
STEPS = 50  # of L-BFGS in an iteration
SETTLED = 0.05  # the relative change in a learned value


@dataclass(frozen=True, eq=False)
class Cloud:
    """`samples` are latent vectors. The model is linearised at the field `centre`."""

    mean: Array
    samples: Array
    centre: Array
    learned: dict[str, float]
    stage: int = 0
    purity: float = 0.0
    stride: float = 1.0  # the share of a Gauss-Newton step that the centre takes


@dataclass(frozen=True, kw_only=True)
class RML(TargetMethod):
    """Move draws from a level set's prior until each fits its own noisy copy of the data.

    samples: how many. The cost is in proportion.
    tolerance: stop when an iteration moves the mean by this fraction of a std (rms).
    max_iterations: each is one Gauss-Newton step of the model, with 50 L-BFGS steps a sample.
    """

    samples: int = 40
    tolerance: float = 0.05
    max_iterations: int = 100

    def __post_init__(self) -> None:
        require_valid(self, samples=8, max_iterations=1, tolerance=0)

    @classmethod
    def refusal(cls, prior: AnyPrior, model: Model) -> str:
        advice = f'needs a level set, and {kind_of(prior)} is none. Choose "laplace" or "mcmc".'
        return "" if level_sets(prior) else advice

    @staticmethod
    def called_for(prior: AnyPrior) -> bool:
        """Whether a Gaussian for φ would not serve: it suits fixed and ordered phases."""
        return any(not each.plain for each in level_sets(prior).values())

    def fit(self, target: Target, run: Run) -> Outcome:
        given = target.evaluator.model.prior  # type: ignore[attr-defined]
        hyperprior, count = Hyperprior.about(target, run.rng("values")), self.samples
        outer = field_target(replace(target, likelihood=replace(target.likelihood, cautious=True)))
        half = run.rng("noise").normal(size=(len(target.likelihood.data), -(-count // 2)))
        noise, blocks = np.hstack([half, -half])[:, :count], blocks_of(given.space)
        cut = [block for block in blocks if block.name in level_sets(given)]
        start = given.transform(target.prior.mean).values
        # A noise that is given starts as large as the whole residual, as a learned one does.
        first_weight = 1 / max(outer.at(start).misfit, 1.0) ** 2

        def problem(state: Cloud, point: Point) -> Randomised:
            softness = max(1 - state.stage / STAGES, 0.0)
            prior = with_level_sets(given, lambda _, each: each.softened(SOFTEST**softness))
            latent = target.prior.updated(state.learned)
            draws = anchors(latent, run, count, scalars=not softness)
            weight = first_weight**softness
            return Randomised(prior, latent, point, draws, noise, weight, state.purity)

        def linearised(centre: Array, learned: dict[str, float]) -> Point:
            return replace(outer, likelihood=outer.likelihood.updated(learned)).at(centre)

        latest: list[Point] = []

        def step(state: Cloud, rng: np.random.Generator) -> Step[Cloud]:
            point = latest.pop() if latest else linearised(state.centre, state.learned)
            dear = not outer.evaluator.model.linear and len(point.values) <= MOST_RANK
            fit = problem(state, point.holding_rows() if dear else point)
            samples = fit.improved(state.samples, STEPS, rng)
            fields = np.column_stack([at.values for at in fit.cut(samples)])
            move, variance = fields.mean(axis=1) - state.centre, fields.var(axis=1)
            size = max(np.sqrt(b.average(move**2) / (b.average(variance) or 1.0)) for b in cut)
            errors = fit.errors(samples[:, :TRIED])
            learned = {**state.learned, **fit.learned_noise(errors, hyperprior)}
            if state.stage >= STAGES:  # soft interfaces would call for too short a range
                learned |= fit.learned_shape(samples, hyperprior)
            changes = hyperprior.coordinates(learned) - hyperprior.coordinates(state.learned)
            new, stride = _trusted(fit.point, move, min(2 * state.stride, 1.0))
            latest.append(new.under(replace(outer, likelihood=outer.likelihood.updated(learned))))
            ramp = min(state.stage / STAGES, 1.0)
            purity = ramp * fit.fair_purity(samples) if state.stage <= STAGES else state.purity
            done = state.stage > STAGES and size < self.tolerance
            state = Cloud(
                samples.mean(axis=1), samples, new.field, learned, state.stage + 1, purity, stride
            )
            record = {"misfit": new.misfit, "step": float(size), **learned}
            return Step(state, record, bool(done and np.all(np.abs(changes) < SETTLED)))

        def begin() -> Cloud:
            return Cloud(
                target.prior.mean, anchors(target.prior, run, count, False), start, target.learned
            )

        spaces = {"centre": given.space}
        state = run.iterate("samples", Cloud, begin, step, self.max_iterations, spaces)
        fit = problem(state, linearised(state.centre, state.learned))
        final = field_target(target.updated(state.learned))
        return _outcome(final, fit.cut(state.samples), run)


def _trusted(point: Point, move: Array, stride: float) -> tuple[Point, float]:
    """The point a share of the `move` away, where the linearised model still holds."""
    while True:
        try:
            new = point.target.at(point.field + stride * move)
            expected = point.residual_at(point.errors_after(stride * move))
            missed = np.linalg.norm(point.residual_at(new.errors) - expected)
            allowed = max(np.linalg.norm(point.residual - expected), np.linalg.norm(expected)) / 2
            if missed <= allowed or stride < 0.1:
                return new, stride
        except SolveError:
            if stride < 1e-3:
                raise
        stride /= 2


def _outcome(target: Target, cuts: list[Any], run: Run) -> Outcome:
    samples, count = np.column_stack([at.values for at in cuts]), len(cuts)
    point, others = target.at(samples.mean(axis=1)), [at.fields for at in cuts]
    prior_std = fluctuations(target.prior, run.rng("prior std"), count).std(axis=1)
    description = f"{count} draws from the prior, each fitted to a noisy copy of the data"
    deviations = samples - point.field[:, None]
    bars = ErrorBars(samples.std(axis=1), prior_std, deviations, description, (2 * count) ** -0.5)
    numbers, estimates = [numbers_of(at) for at in cuts], {}
    for name in numbers[0]:
        draws = [each[name] for each in numbers]
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], method="weibull").tolist()
        estimates[name] = Estimate(median, (low, high))
    checks = [sample_fit(target, samples[:, :TRIED], point.misfit)]
    if estimates or not all(block.is_field for block in blocks_of(target.prior.space)):
        message = (
            "The intervals of the phases' values and of scalars may be too narrow: all the"
            " samples can settle on wrong values, which the shapes make up for. A learned noise"
            ' above the true one is a sign. Give the values that you know, or confirm by "mcmc".'
        )
        checks.append(Check("values of the phases", False, message))
    return Outcome(
        point,
        bars,
        run.stages["samples"].converged,
        checks=checks,
        fields={name: np.mean([each[name] for each in others], axis=0) for name in others[0]},
        numbers=estimates,
    )
