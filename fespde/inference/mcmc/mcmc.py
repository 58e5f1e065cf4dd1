"""The posterior itself, by Markov chain Monte Carlo."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ...errors import InputError, unknown_name
from ...linalg.parallel import Array
from ...priors.base.protocol import fluctuations
from ..checks.residuals import fit_checks
from ..core.method import ErrorBars, Outcome, require_at_least
from ..core.posterior import Check
from ..core.pushforward import composed, field_space, field_target, mean_prediction, pushed
from ..core.run import Run, Step
from ..core.target import Target
from ..mode.laplace import MAP
from .chains import Block, Chains, warm_up
from .diagnostics import (
    Mixing,
    at_nodes,
    diagnose,
    gauges,
    mixing_checks,
    rejection_checks,
    thinning,
)
from .nuts import NoUTurn
from .samplers import DRAWS, CrankNicolson, Hamiltonian, Sampler

SAMPLERS: dict[str, type[Sampler]] = {"hmc": Hamiltonian, "nuts": NoUTurn, "pcn": CrankNicolson}


@dataclass(frozen=True, eq=False)
class Tally:
    """What is remembered of `draws` draws of each chain, which now stand at `fields`.

    `kept` and `traces` hold evenly spaced draws; a trace is [draw][chain][quantity]. `fields` and
    `gauges` are of the target's unknown, which may be a latent vector; the rest are of the field.
    `others` holds the means of the prior's other fields, which are called `names`.
    """

    fields: Array
    gauges: Array
    mean: Array
    variance: Array
    kept: Array
    others: Array
    names: list[str] = field(default_factory=list)
    traces: list[Any] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    draws: int = 0
    next_diagnosis: int = 100


@dataclass(frozen=True, kw_only=True)
class MCMC:
    """Chains that run until they agree. In one iteration, each makes 20 draws.

    sampler: "hmc" is Hamiltonian Monte Carlo, preconditioned by the Gauss-Newton posterior.
        "nuts" is the same with trajectories that end when they turn back.
        "pcn" proposes from the prior, and suits only data that say little.
    warmup: iterations that tune the sampler and are thrown away; `max_iterations` come after.
    r_hat, ess: stop at this R-hat and this effective sample size, in every traced quantity.
    samples: how many draws the result keeps, rounded up to as many from each chain. The mean and
        std come from all draws.
    """

    sampler: Literal["hmc", "nuts", "pcn"] = "hmc"
    chains: int = 4
    warmup: int = 8
    max_iterations: int = 500
    r_hat: float = 1.01
    ess: float = 400
    samples: int = 200

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise InputError(unknown_name("sampler", self.sampler, SAMPLERS))
        require_at_least(self, chains=2, warmup=1, max_iterations=1, r_hat=1, ess=1, samples=8)

    def fit(self, target: Target, run: Run) -> Outcome:
        mode = MAP().fit(target, run)
        target, sampler = mode.point.target, SAMPLERS[self.sampler]
        space, unknowns = field_space(target), target.prior.space.unknowns
        chains, tuning, gaussian = warm_up(mode.point, run, sampler, self.chains, self.warmup)

        def start() -> Tally:
            zero, none = np.zeros(space.layout.size), np.empty((space.layout.size, 0))
            return Tally(tuning.fields, gauges(gaussian), zero, zero, none, none)

        def step(state: Tally, rng: np.random.Generator) -> Step[Tally]:
            block = chains.advance(state.fields, tuning.log_step, rng)
            batch, others = pushed(target, block.batch)
            state = self._tally(state, block, batch, _traces(chains, block, batch, state.gauges))
            state = _with_others(state, others)
            if state.draws < state.next_diagnosis:
                return Step(state, block.record)
            mixing = diagnose(np.array(state.traces), unknowns)
            found = {"r_hat": mixing.r_hat, "ess": mixing.ess} if mixing.ess else {}
            # A diagnosis reads the whole traces, so they come ever more seldom.
            state = replace(state, next_diagnosis=int(1.15 * state.draws))
            return Step(state, block.record | found, self._suffices(mixing))

        spaces = dict.fromkeys(("mean", "variance", "kept", "others"), space)
        run.field_of = np.asarray  # a tally's mean is the field's
        tally = run.iterate("sampling", Tally, start, step, self.max_iterations, spaces)
        mixing = diagnose(np.array(tally.traces), unknowns)
        checks = mixing_checks(mixing, self.r_hat, self.ess) + rejection_checks(tally.counts)
        if unsettled := bool(target.learned) and not mode.converged:
            message = "The learned values had not settled when the chains took them. Give them."
            checks.append(Check("learning", False, message))
        bars = self._error_bars(target, tally, mixing, run)
        if composed(target):
            point = mean_prediction(field_target(target), tally.mean, tally.kept)
            checks += fit_checks(replace(mode.point, values=point.values))
        else:
            point = target.at(tally.mean)
        converged = self._suffices(mixing) and not unsettled
        others = dict(zip(tally.names, tally.others.T.copy(), strict=True))
        return Outcome(point, bars, converged, mode.intervals, checks, others)

    def _suffices(self, mixing: Mixing) -> bool:
        return mixing.r_hat <= self.r_hat and mixing.ess >= self.ess

    def _tally(self, old: Tally, block: Block, batch: Array, traces: Array) -> Tally:
        draws, size = old.draws + DRAWS, len(old.mean)
        share, shift = DRAWS / draws, batch.mean(axis=1) - old.mean
        variance = (1 - share) * (old.variance + share * shift**2) + share * batch.var(axis=1)

        stay, join = thinning(old.draws, draws, self.samples / self.chains)
        kept = old.kept.reshape(size, old.kept.shape[1] // self.chains, self.chains)
        kept = np.concatenate(
            [kept[:, stay], batch.reshape(size, DRAWS, self.chains)[:, join]], axis=1
        )
        stay, join = thinning(old.draws, draws, max(500, 2 * self.ess / self.chains))
        return replace(
            old,
            fields=block.draws[:, -1].copy(),
            mean=old.mean + share * shift,
            variance=variance,
            kept=kept.reshape(size, kept.shape[1] * self.chains),
            traces=old.traces[stay] + traces[join].tolist(),
            counts=dict(Counter(old.counts) + block.counts),
            draws=draws,
        )

    def _error_bars(self, target: Target, tally: Tally, mixing: Mixing, run: Run) -> ErrorBars:
        target = field_target(target)
        prior, kept = target.prior, tally.kept.shape[1] // self.chains
        variance = prior.variance()
        draws = fluctuations(prior, run.rng("prior std"), 200 if variance is None else 0)
        each = np.linspace(0, kept - 1, min(-(-self.samples // self.chains), kept))
        chosen = (self.chains * each.round().astype(int) + np.arange(self.chains)[:, None]).ravel()
        return ErrorBars(
            np.sqrt(tally.variance),
            np.sqrt(target.constrain(draws).var(axis=1) if variance is None else variance),
            tally.kept[:, chosen] - tally.mean[:, None],
            f"{self.chains} Markov chains ({self.sampler}) of {tally.draws:,} draws each",
            mixing.std_error,
        )


def _with_others(tally: Tally, others: Mapping[str, Array]) -> Tally:
    """The running means with those of the block that was tallied last."""
    if not others:
        return tally
    new = np.column_stack(list(others.values()))
    means = tally.others + (new - tally.others) * (DRAWS / tally.draws) if tally.names else new
    return replace(tally, others=means, names=list(others))


def _traces(chains: Chains, block: Block, fields: Array, gauges: Array) -> Array:
    """The cost, its data term and the gauges' readings, with the axes (draw, chain, quantity)."""
    target = chains.gaussian.target
    prior, layout = target.prior, target.layout
    offsets, data_costs = block.batch - prior.mean[:, None], block.data_costs.ravel()
    costs = data_costs + layout.dot(offsets, prior.precision(offsets)) / 2
    readings = [costs, data_costs, layout.gram(offsets, gauges)]
    if composed(target):
        space = field_space(target)
        readings.insert(2, space.layout.gram(fields, at_nodes(space)))
    columns = np.column_stack(readings)
    return columns.reshape(*block.data_costs.shape, -1)
