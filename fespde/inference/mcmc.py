"""The posterior itself, by Markov chain Monte Carlo."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..errors import InputError, unknown_name
from ..linalg.parallel import Array
from ..priors.protocol import fluctuations
from .error_bars import std_of
from .laplace import MAP
from .mcmc_chains import Block, Chains, warm_up
from .mcmc_diagnostics import Mixing, diagnose, gauges, mixing_checks, rejection_checks
from .mcmc_samplers import DRAWS, SAMPLERS
from .method import ErrorBars, Outcome, require_at_least
from .posterior import Check
from .run import Run, Step
from .target import Target


@dataclass(frozen=True, eq=False)
class Tally:
    """What is remembered of `draws` draws of each chain, which now stand at `fields`.

    `kept` and `traces` hold evenly spaced draws; a trace is [draw][chain][quantity].
    """

    fields: Array
    gauges: Array
    mean: Array
    variance: Array
    kept: Array
    traces: list[Any] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    draws: int = 0
    next_diagnosis: int = 100


@dataclass(frozen=True, kw_only=True)
class MCMC:
    """Chains that run until they agree. In one iteration, each makes 20 draws.

    sampler: "hmc" is Hamiltonian Monte Carlo, preconditioned by the Gauss-Newton posterior.
        "pcn" proposes from the prior, and suits only data that say little.
    warmup: iterations that tune the sampler and are thrown away; `max_iterations` come after.
    r_hat, ess: stop at this R-hat and this effective sample size, in every traced quantity.
    samples: how many draws the result keeps. The mean and std come from all of them.
    """

    sampler: Literal["hmc", "pcn"] = "hmc"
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
        unknowns = target.prior.space.unknowns
        chains, tuning, gaussian = warm_up(mode.point, run, sampler, self.chains, self.warmup)

        def start() -> Tally:
            zero, none = np.zeros_like(tuning.mean), np.empty((len(tuning.mean), 0))
            return Tally(tuning.fields, gauges(gaussian), zero, zero, none)

        def step(state: Tally, rng: np.random.Generator) -> Step[Tally]:
            block = chains.advance(state.fields, tuning.log_step, rng)
            state = self._tally(state, block, _traces(chains, block, state.gauges))
            if state.draws < state.next_diagnosis:
                return Step(state, block.record)
            mixing = diagnose(np.array(state.traces), unknowns)
            found = {"r_hat": mixing.r_hat, "ess": mixing.ess} if mixing.ess else {}
            # A diagnosis reads the whole traces, so they come ever more seldom.
            state = replace(state, next_diagnosis=int(1.15 * state.draws))
            return Step(state, block.record | found, self._suffices(mixing))

        tally = run.iterate("sampling", Tally, start, step, self.max_iterations)
        mixing = diagnose(np.array(tally.traces), unknowns)
        checks = mixing_checks(mixing, self.r_hat, self.ess) + rejection_checks(tally.counts)
        if unsettled := bool(target.learned) and not mode.converged:
            message = "The learned values had not settled when the chains took them. Give them."
            checks.append(Check("learning", False, message))
        bars = self._error_bars(target, tally, mixing, run)
        converged = self._suffices(mixing) and not unsettled
        return Outcome(target.at(tally.mean), bars, converged, mode.intervals, checks)

    def _suffices(self, mixing: Mixing) -> bool:
        return mixing.r_hat <= self.r_hat and mixing.ess >= self.ess

    def _tally(self, old: Tally, block: Block, traces: Array) -> Tally:
        draws, size = old.draws + DRAWS, len(old.mean)
        share, shift = DRAWS / draws, block.batch.mean(axis=1) - old.mean
        variance = (1 - share) * (old.variance + share * shift**2) + share * block.batch.var(axis=1)

        stay, join = _thinning(old.draws, draws, self.samples / self.chains)
        kept = old.kept.reshape(size, old.kept.shape[1] // self.chains, self.chains)
        kept = np.concatenate([kept[:, stay], block.draws[:, join]], axis=1)
        stay, join = _thinning(old.draws, draws, max(500, 2 * self.ess / self.chains))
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
        prior, kept = target.prior, tally.kept.shape[1]
        variance = prior.variance()
        draws = fluctuations(prior, run.rng("prior std"), 200 if variance is None else 0)
        by_chain = np.arange(kept).reshape(-1, self.chains).T.ravel()
        chosen = by_chain[np.linspace(0, kept - 1, min(self.samples, kept)).round().astype(int)]
        return ErrorBars(
            np.sqrt(tally.variance),
            std_of(variance, target.constrain(draws)),
            tally.kept[:, chosen] - tally.mean[:, None],
            f"{self.chains} Markov chains ({self.sampler}) of {tally.draws:,} draws each",
            mixing.std_error,
        )


def _traces(chains: Chains, block: Block, gauges: Array) -> Array:
    """The cost, its data term and the gauges' readings, with the axes (draw, chain, quantity)."""
    prior, layout = chains.gaussian.target.prior, chains.gaussian.target.layout
    offsets, data_costs = block.batch - prior.mean[:, None], block.data_costs.ravel()
    costs = data_costs + layout.dot(offsets, prior.precision(offsets)) / 2
    columns = np.column_stack([costs, data_costs, layout.gram(offsets, gauges)])
    return columns.reshape(*block.data_costs.shape, -1)


def _thinning(before: int, after: int, least: float) -> tuple[slice, slice]:
    """Which of the kept draws stay, and which new ones join, as a chain grows to `after` draws.

    The stride doubles whenever that still leaves `least` of them.
    """
    old, new = (2 ** int(np.log2(max(draws / least, 1))) for draws in (before, after))
    return slice(None, None, new // old), slice(-before % new, None, new)
