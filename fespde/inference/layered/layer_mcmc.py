"""The posterior of a layered prior under a linear model, by Markov chain Monte Carlo."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...errors import InputError, unknown_name
from ...priors.base.non_gaussian import Layered
from ..core.method import ErrorBars, Outcome, require_at_least
from ..core.run import Run, Step
from ..core.target import Target
from ..learning.layer_values import Values
from ..mcmc.diagnostics import Mixing, mixing_checks, rejection_checks
from .chains import Chains, record
from .data import Data, data_of
from .inverse import DENSE_ROWS, is_cheap, is_sparse
from .samplers import SAMPLERS, STEPS, Shared

PRIOR_DRAWS = 100


@dataclass(frozen=True, kw_only=True)
class LayerMCMC:
    """pCN chains on the hidden layers. In one iteration, each makes 100 steps and 10 draws.

    The values that are left out of the prior, and the noise, are sampled with the layers.

    sampler: "marginal" integrates the top layer out, and so needs a determinant.
        "determinant-free" needs only iterative solves. "gibbs" holds the top layer's white noise
        while the others move. By default the first where it is cheap, and else the second.
    warmup: iterations that tune the steps and are thrown away; `max_iterations` come after.
    r_hat, ess: stop at this R-hat and this effective sample size, in every traced quantity.
    samples: how many draws the result keeps. The mean and std come from all of them.
    tolerance: the largest error of an iterative solve, in standard deviations.
    """

    sampler: Literal["marginal", "determinant-free", "gibbs"] | None = None
    chains: int = 2
    warmup: int = 50
    max_iterations: int = 200
    r_hat: float = 1.05
    ess: float = 100
    samples: int = 200
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        if self.sampler and self.sampler not in SAMPLERS:
            raise InputError(unknown_name("sampler", self.sampler, SAMPLERS))
        require_at_least(self, chains=2, warmup=1, max_iterations=1, r_hat=1, ess=1, samples=8)
        require_at_least(self, tolerance=1e-8)

    def fit_layers(self, prior: Layered, target: Target, run: Run) -> Outcome:
        if not target.evaluator.model.linear:
            raise InputError(
                '"layer-mcmc" draws the top layer from its Gaussian posterior, which only a linear'
                ' model has. Choose "mcmc", which samples all layers at once, or "laplace".'
            )
        with run.costs.timed("setup"):
            values, data = Values.of(target, run.rng("values")), data_of(target)
        name, shared = self._sampler(prior, data), Shared(prior, data, values, self.tolerance)
        sampler, unknowns = SAMPLERS[name], prior.space.unknowns

        def tune(state: Chains, rng: np.random.Generator) -> Step[Chains]:
            done = run.stages["warm-up"].iterations + 1
            stretches = state.advance(shared, sampler, rng, gain=0.2 / np.sqrt(done))
            state = state.moved(stretches)
            mean = np.mean([each.means.mean(axis=1) for each in stretches], axis=0)
            return Step(replace(state, mean=mean), record(stretches, shared), done == self.warmup)

        def step(state: Chains, rng: np.random.Generator) -> Step[Chains]:
            stretches = state.advance(shared, sampler, rng)
            state, found = state.tallied(stretches, self.samples), record(stretches, shared)
            done = run.stages["sampling"].iterations + 1
            if done % max(10, 2 ** int(np.log2(done) - 2)):  # a diagnosis reads the whole traces
                return Step(state, found)
            mixing = state.mixing(unknowns)
            found |= {"r_hat": mixing.r_hat, "ess": mixing.ess} if mixing.ess else {}
            return Step(state, found, self._suffices(mixing))

        def start() -> Chains:
            return Chains.start(shared, self.chains, run.rng("starts"))

        spaces = {"hidden": prior.hidden.space}
        tuned = run.iterate("warm-up", Chains, start, tune, self.warmup, spaces)
        chains = run.iterate("sampling", Chains, lambda: tuned, step, self.max_iterations, spaces)
        return self._outcome(chains, shared, name, run)

    def _sampler(self, prior: Layered, data: Data) -> str:
        top = prior.given(prior.hidden.mean)
        if self.sampler == "marginal" and len(data.rows) > DENSE_ROWS and not is_sparse(data, top):
            raise InputError(
                f'the sampler "marginal" needs a determinant, which is out of reach for'
                f" {len(data.rows):,} measurements unless the prior's precision and the model are"
                ' both sparse. Choose "determinant-free".'
            )
        return self.sampler or ("marginal" if is_cheap(data, top) else "determinant-free")

    def _suffices(self, mixing: Mixing) -> bool:
        return mixing.r_hat <= self.r_hat and mixing.ess >= self.ess

    def _outcome(self, chains: Chains, shared: Shared, sampler: str, run: Run) -> Outcome:
        traces, values = np.array(chains.traces), shared.values
        mixing = chains.mixing(shared.prior.space.unknowns)
        checks = mixing_checks(mixing, self.r_hat, self.ess) + rejection_checks(chains.counts)
        quantiles = np.quantile(traces, [0.025, 0.5, 0.975], (0, 1))[:, : len(values.guesses)]
        low, learned, high = map(values.at, quantiles)

        target, kept = shared.data.target.updated(learned), chains.kept.shape[1]
        draws = shared.prior.updated(learned).sample(run.rng("prior std"), PRIOR_DRAWS)
        by_chain = np.arange(kept).reshape(-1, self.chains).T.ravel()
        chosen = by_chain[np.linspace(0, kept - 1, min(self.samples, kept)).round().astype(int)]
        bars = ErrorBars(
            np.sqrt(chains.variance),
            draws.std(axis=1),
            chains.kept[:, chosen] - chains.mean[:, None],
            f"{self.chains} Markov chains ({sampler}) of {STEPS * chains.draws:,} steps each",
            mixing.std_error,
        )
        intervals = {name: (low[name], high[name]) for name in learned}
        others = dict(zip(chains.names, chains.others.T.copy(), strict=True))
        point = target.at(chains.mean)
        return Outcome(point, bars, self._suffices(mixing), intervals, checks, others)
