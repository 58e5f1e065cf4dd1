"""Stochastic variational inference with a sparse factor."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from ...errors import InputError, unknown_name
from ...priors.base.protocol import fluctuations
from ..checks.checks import curvature_checks, uncalibrated
from ..core.method import ErrorBars, Outcome, require_at_least
from ..core.run import Run
from ..core.target import Target
from ..gaussian.covariance import FEW_DATA
from ..gaussian.error_bars import gauss_newton_error_bars, sample_count, std_of
from ..gaussian.patterns import OrderName, PatternName, build_pattern
from ..mode.newton import find_mode
from .adam_ascent import AdamAscent, AdamState
from .centring import best_tilt, recentre
from .families import CovarianceFactor, Family, PrecisionFactor
from .natural_ascent import NaturalAscent, NaturalState
from .vbem import closed_form


@dataclass(frozen=True, kw_only=True)
class SVI:
    """Fit q = N(μ, (LLᵀ)⁻¹) with a sparse L, and take the error bars from the curvature at μ.

    max_iterations, batch: an iteration solves for `batch` samples of q.
    tolerance: stop when the mean's steps are this fraction of a std.
    samples: how many the result keeps. Where no exact std is affordable, it comes from them. The
        default is 200, and 96 above 100,000 unknowns.
    calibrate: False keeps q's own error bars, which are too small when data see far.
    start: "mode" first finds the mode, and learns by marginal likelihood there. "prior" starts at
        the prior's mean and learns by VB-EM. "auto" is "mode" for up to 1,000 measurements,
        and where a range is to be learned.
    pattern: each node depends on its `neighbours` "nearest" predecessors, its "mesh" neighbours,
        a "band" of `neighbours`, nothing ("diagonal") or everything ("full").
    order: of the nodes, coarse to fine ("maximin") or "cuthill-mckee".
    factor: "covariance" puts the pattern on a factor of the covariance instead.
    optimizer: "natural" needs no tuning. "adam" and "adamax" take `learning_rate`, and
        `natural_gradient` for the mean and L ("full"), the "mean" or "none".
    """

    max_iterations: int = 500
    tolerance: float = 0.1
    batch: int = 8
    samples: int | None = None
    calibrate: bool = True
    start: Literal["auto", "mode", "prior"] = "auto"
    pattern: PatternName = "nearest"
    neighbours: int = 16
    order: OrderName = "maximin"
    factor: Literal["precision", "covariance"] = "precision"
    optimizer: Literal["natural", "adam", "adamax"] = "natural"
    learning_rate: float = 0.05
    natural_gradient: Literal["full", "mean", "none"] = "full"

    def __post_init__(self) -> None:
        require_at_least(
            self, max_iterations=1, tolerance=0, batch=2, samples=8, neighbours=1, learning_rate=0
        )
        for name, hint in get_type_hints(SVI).items():
            choices = get_args(hint)
            if get_origin(hint) is Literal and getattr(self, name) not in choices:
                raise InputError(unknown_name(name, getattr(self, name), choices))
        if self.optimizer == "natural" and (self.factor, self.natural_gradient) != (
            "precision",
            "full",
        ):
            raise InputError('factor and natural_gradient apply to optimizer "adam" or "adamax".')

    def fit(self, target: Target, run: Run) -> Outcome:
        space, mean, intervals = target.prior.space, target.prior.mean, {}
        if self.pattern == "full" and space.unknowns > 500:
            raise InputError('the "full" pattern is dense, and serves up to 500 unknowns.')
        if self.start == "prior" and not closed_form(target.prior):
            raise InputError('VB-EM learns no range. Give it, or choose start = "mode".')
        few = len(target.likelihood.data) <= FEW_DATA or not closed_form(target.prior)
        from_mode = self.start == "mode" or (self.start == "auto" and few)
        if from_mode:
            mode = find_mode(target, run, max_iterations=100, tolerance=1e-2)
            target, mean, intervals = target.updated(mode.learned), mode.mean, mode.intervals

        learning = bool(target.learned) and not from_mode
        ascent: Any = self._ascent(target, run, learning)
        kind = NaturalState if isinstance(ascent, NaturalAscent) else AdamState
        state: Any = run.iterate(
            "svi",
            kind,
            lambda: ascent.start(mean, run.rng("start")),
            ascent.step,
            self.max_iterations,
        )
        converged = all(
            stage.converged for name, stage in run.stages.items() if name in ("mode", "svi")
        )

        point = target.updated(state.learned).at(state.mean)
        if not self.calibrate:
            bars = self._own_error_bars(ascent.family(state.factor), point.target, run)
            return Outcome(point, bars, converged, intervals, [uncalibrated()])
        rng = run.rng("centring")
        with run.costs.timed("centring"):
            point = recentre(point, ascent.tilt(state, point), ascent.covariance(state, point), rng)
        bars, covariance = gauss_newton_error_bars(point, run, self.samples)
        tilt = best_tilt(covariance, ascent.tilt(state, point), rng)
        checks = curvature_checks(point, point.gradient + tilt, covariance, bars)
        return Outcome(point, bars, converged, intervals, checks)

    def _ascent(self, target: Target, run: Run, learning: bool) -> NaturalAscent | AdamAscent:
        with run.costs.timed("setup"):
            pattern = build_pattern(target.prior.space, self.pattern, self.order, self.neighbours)
        shared = (pattern, self.batch, self.tolerance, learning)
        if self.optimizer == "natural":
            return NaturalAscent(target, *shared, exacting=not self.calibrate)
        family = PrecisionFactor if self.factor == "precision" else CovarianceFactor
        rough = replace(target, accuracy=1e-2)  # Adam's own jitter is far larger
        return AdamAscent(
            rough, *shared, family, self.optimizer, self.learning_rate, self.natural_gradient
        )

    def _own_error_bars(self, q: Family, target: Target, run: Run) -> ErrorBars:
        space, rng = target.prior.space, run.rng("error bars")
        samples = sample_count(self.samples, space)
        deviations = target.constrain(q.draw(space.white_noise(rng, samples)))
        if (variance := target.prior.variance()) is None:
            prior_std = std_of(None, target.constrain(fluctuations(target.prior, rng, 32)))
        else:
            prior_std = np.sqrt(variance)
        if space.suits_direct_solver and not target.held:
            return ErrorBars(
                np.sqrt(q.variance()), prior_std, deviations, "uncalibrated q, exactly"
            )
        description = f"uncalibrated q, from {samples} samples"
        return ErrorBars(
            std_of(None, deviations), prior_std, deviations, description, (2 * samples) ** -0.5
        )
