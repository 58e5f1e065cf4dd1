"""Several chains on a layered prior: where they stand, and what is remembered of their draws."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...linalg.parallel import Array
from ..core.run import Record
from ..mcmc.diagnostics import Mixing, at_nodes, diagnose, thinning
from .samplers import Sampler, Shared

DRAWS = 10  # of each chain in one iteration
TRACED = 500  # draws of each chain, at least, once it has that many


class Stretch(NamedTuple):
    """One iteration of one chain. `means` are those of its `draws`, given the hidden layers."""

    hidden: Array
    coordinates: list[float]
    log_steps: list[float]
    draws: Array
    means: Array
    others: dict[str, Array]
    traces: Array
    counts: Counter[str]


@dataclass(frozen=True, eq=False)
class Chains:
    """`hidden` has a column a chain, and the lists have an entry a chain.

    The rest is of the `draws` draws of each so far. `mean` and `others` are running means of the
    field and of the prior's other fields, which have the `names`. `kept` and `traces` hold evenly
    spaced draws; a trace is [draw][chain][quantity].
    """

    hidden: Array
    coordinates: list[list[float]]
    log_steps: list[list[float]]
    mean: Array
    variance: Array
    others: Array
    kept: Array
    names: list[str]
    traces: list[Any] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    draws: int = 0

    @classmethod
    def start(cls, shared: Shared, count: int, rng: np.random.Generator) -> "Chains":
        """Apart from each other, but nearer to zero than the prior's draws, which can be wild."""
        names = list(shared.prior.given(shared.prior.hidden.mean).fields)
        zero, values = np.zeros(shared.prior.space.layout.size), len(shared.values.guesses)
        return cls(
            shared.prior.hidden.sample(rng, count) / 2,
            np.zeros((count, values)).tolist(),
            np.full((count, 1 + values), math.log(0.2)).tolist(),
            zero,
            zero,
            np.zeros((len(zero), len(names))),
            np.empty((len(zero), 0)),
            names,
        )

    def advance(
        self, shared: Shared, kind: type[Sampler], rng: np.random.Generator, gain: float = 0.0
    ) -> list[Stretch]:
        """Each chain has its own random numbers, whichever member of the ensemble runs it."""
        streams = rng.spawn(self.hidden.shape[1])

        def one(i: int) -> Stretch:
            where = self.hidden[:, i].copy(), np.array(self.coordinates[i])
            return _stretch(kind(shared, *where, np.array(self.log_steps[i]), streams[i]), gain)

        shares = shared.data.target.evaluator.share(
            lambda mine: [one(i) for i in mine[0]], np.array([range(len(streams))]), solves=0
        )
        return [stretch for share in shares for stretch in share]

    def mixing(self, unknowns: int) -> Mixing:
        with np.errstate(divide="ignore", invalid="ignore"):  # for a value that has not yet moved
            mixing = diagnose(np.array(self.traces), unknowns)
        return mixing if np.isfinite(mixing.r_hat) else Mixing(np.inf, 0.0, 1.0)

    def moved(self, stretches: list[Stretch]) -> "Chains":
        return replace(
            self,
            hidden=np.column_stack([each.hidden for each in stretches]),
            coordinates=[each.coordinates for each in stretches],
            log_steps=[each.log_steps for each in stretches],
        )

    def tallied(self, stretches: list[Stretch], samples: int) -> "Chains":
        """The variance is that of the conditional means plus that of the draws about them."""
        count, total = len(stretches), self.draws + DRAWS
        draws = np.stack([each.draws for each in stretches], axis=2)
        means = np.stack([each.means for each in stretches], axis=2)
        share, shift = DRAWS / total, means.mean(axis=(1, 2)) - self.mean
        variance = means.var(axis=(1, 2)) + np.mean((draws - means) ** 2, axis=(1, 2))
        others = np.mean([[each.others[k] for k in self.names] for each in stretches], axis=0)

        stay, join = thinning(self.draws, total, samples / count)
        kept = self.kept.reshape(len(shift), self.kept.shape[1] // count, count)
        kept = np.concatenate([kept[:, stay], draws[:, join]], axis=1)
        stay, join = thinning(self.draws, total, TRACED)
        traces = np.stack([each.traces for each in stretches], axis=1)
        return replace(
            self.moved(stretches),
            mean=self.mean + share * shift,
            variance=(1 - share) * (self.variance + share * shift**2) + share * variance,
            others=self.others + share * (others.T.reshape(self.others.shape) - self.others),
            kept=kept.reshape(len(shift), kept.shape[1] * count),
            traces=self.traces[stay] + traces[join].tolist(),
            counts=dict(sum((each.counts for each in stretches), Counter(self.counts))),
            draws=total,
        )


def _stretch(sampler: Sampler, gain: float) -> Stretch:
    """A trace is the coordinates, the misfit, and at some nodes the other fields and the field."""
    space = sampler.shared.prior.space
    gauges = at_nodes(space)
    means, draws = np.empty((2, space.layout.size, DRAWS))
    traces, others = [], dict[str, Array]()
    for i in range(DRAWS):
        means[:, i], draws[:, i] = sampler.draw()
        fields = sampler.here.top.fields
        others = {name: others.get(name, 0.0) + each / DRAWS for name, each in fields.items()}
        readings = space.layout.gram(np.column_stack([*fields.values(), draws[:, i]]), gauges)
        traces.append([*sampler.here.coordinates, sampler.misfit(), *readings.ravel()])
        sampler.advance(gain)
    here = sampler.here
    where = here.hidden, here.coordinates.tolist(), sampler.log_steps.tolist()
    return Stretch(*where, draws, means, others, np.array(traces), sampler.counts)


def record(stretches: list[Stretch], shared: Shared) -> Record:
    counts = sum((each.counts for each in stretches), Counter[str]())
    centre = np.mean([each.coordinates for each in stretches], axis=0)
    return {
        "misfit": float(np.mean([each.traces[:, len(centre)] for each in stretches])),
        "acceptance": counts["accepted"] / counts["proposed"],
        "step": math.exp(np.mean([each.log_steps[0] for each in stretches])),
        "lsqr_iterations": counts["lsqr"] / counts["transitions"],
        **shared.values.at(centre),
    }
