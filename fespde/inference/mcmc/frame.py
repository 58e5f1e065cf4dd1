"""What all methods of Markov chains share: their settings, their loop and their tally."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Space
from ..core.evaluator import Evaluator
from ..core.method import ErrorBars, require_valid
from ..core.run import Run, Step
from ..core.summary import Check
from .diagnostics import Mixing, diagnose, mixing_checks, rejection_checks, thinning

T = TypeVar("T")


class Draws(NamedTuple):
    """One iteration of one chain, or with an axis for the chains after that of the draws.

    fields, traces: with the axes (node, draw) and (draw, quantity).
    means: of the laws that `fields` were drawn from, where those are known.
    others: the means of the prior's other fields.
    """

    fields: Array
    traces: Array
    counts: Counter[str]
    means: Array | None = None
    others: Mapping[str, Array] = {}
    record: Mapping[str, float] = {}

    @property
    def batch(self) -> Array:
        return self.fields.reshape(len(self.fields), int(np.prod(self.fields.shape[1:])))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """What is remembered of `draws` draws of each chain. A subclass adds where they stand.

    `others` holds the means of the prior's other fields, which are called `names`. `kept` and
    `traces` hold evenly spaced draws; a trace is [draw][chain][quantity].
    """

    mean: Array
    variance: Array
    kept: Array
    others: Array
    names: list[str] = field(default_factory=list)
    traces: list[Any] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    draws: int = 0
    next_diagnosis: int = 100

    @staticmethod
    def empty(size: int) -> dict[str, Any]:
        zero, none = np.zeros(size), np.empty((size, 0))
        return {"mean": zero, "variance": zero, "kept": none, "others": none}

    @property
    def other_fields(self) -> dict[str, Array]:
        return dict(zip(self.names, self.others.T.copy(), strict=True))


State = TypeVar("State", bound=Tally)


def each_chain(
    evaluator: Evaluator,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[int, np.random.Generator], tuple[T, Draws]],
) -> tuple[list[T], Draws]:
    """Where each ends, and the draws. It has its own random numbers, whichever member runs it."""
    streams, numbers = rng.spawn(count), np.array([range(count)])
    shares = evaluator.share(lambda mine: [advance(i, streams[i]) for i in mine[0]], numbers, 0)
    ends, each = zip(*(result for share in shares for result in share), strict=True)
    fields, traces, counts, means, others, _ = zip(*each, strict=True)
    return list(ends), Draws(
        np.stack(fields, axis=2),
        np.stack(traces, axis=1),
        sum(counts, Counter[str]()),
        None if means[0] is None else np.stack(means, axis=2),
        {name: np.mean([own[name] for own in others], axis=0) for name in others[0]},
    )


@dataclass(frozen=True, kw_only=True)
class Chained:
    chains: int = 4
    warmup: int = 8
    max_iterations: int = 500
    r_hat: float = 1.01
    ess: float = 400
    samples: int = 200

    def __post_init__(self) -> None:
        require_valid(self, chains=2, warmup=1, max_iterations=1, r_hat=1, ess=1, samples=8)

    def _sample(
        self,
        run: Run,
        start: State,
        advance: Callable[[State, np.random.Generator], tuple[State, Draws]],
        space: Space,
        spaces: Mapping[str, Space],
    ) -> tuple[State, Mixing, list[Check]]:
        """Run the chains until they agree. Their traces end with nodes of `space`."""

        def step(state: State, rng: np.random.Generator) -> Step[State]:
            state, draws = advance(state, rng)
            state = self._tallied(state, draws)
            if state.draws < state.next_diagnosis:
                return Step(state, {**draws.record})
            mixing = diagnose(np.array(state.traces), space)
            found = {"r_hat": mixing.r_hat, "ess": mixing.ess} if mixing.ess else {}
            # A diagnosis reads the whole traces, so they come ever more seldom.
            state = replace(state, next_diagnosis=int(1.15 * state.draws))
            return Step(state, {**draws.record, **found}, self._suffices(mixing))

        end = run.iterate("sampling", type(start), lambda: start, step, self.max_iterations, spaces)
        mixing = diagnose(np.array(end.traces), space)
        checks = mixing_checks(mixing, self.r_hat, self.ess) + rejection_checks(end.counts)
        return end, mixing, checks

    def _suffices(self, mixing: Mixing) -> bool:
        return mixing.r_hat <= self.r_hat and mixing.ess >= self.ess

    def _tallied(self, old: State, new: Draws) -> State:
        size, count, chains = new.fields.shape
        draws, means = old.draws + count, new.fields if new.means is None else new.means
        share, shift = count / draws, means.mean(axis=(1, 2)) - old.mean
        variance = means.var(axis=(1, 2)) + np.mean((new.fields - means) ** 2, axis=(1, 2))
        others = np.column_stack([np.empty((size, 0)), *new.others.values()])

        stay, join = thinning(old.draws, draws, self.samples / chains)
        kept = old.kept.reshape(size, old.kept.shape[1] // chains, chains)
        kept = np.concatenate([kept[:, stay], new.fields[:, join]], axis=1)
        stay, join = thinning(old.draws, draws, max(500, 2 * self.ess / chains))
        return replace(
            old,
            mean=old.mean + share * shift,
            variance=(1 - share) * (old.variance + share * shift**2) + share * variance,
            kept=kept.reshape(size, kept.shape[1] * chains),
            others=old.others + share * (others - old.others) if old.draws else others,
            names=list(new.others),
            traces=old.traces[stay] + new.traces[join].tolist(),
            counts=dict(Counter(old.counts) + new.counts),
            draws=draws,
        )

    def _error_bars(self, tally: Tally, mixing: Mixing, prior_std: Array, how: str) -> ErrorBars:
        kept = tally.kept.shape[1] // self.chains
        each = np.linspace(0, kept - 1, min(-(-self.samples // self.chains), kept))
        chosen = (self.chains * each.round().astype(int) + np.arange(self.chains)[:, None]).ravel()
        deviations, std = tally.kept[:, chosen] - tally.mean[:, None], np.sqrt(tally.variance)
        description = f"{self.chains} Markov chains {how} each"
        return ErrorBars(std, prior_std, deviations, description, mixing.std_error)
