"""Several chains on a layered prior: where they stand, and how they move on."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...linalg.parallel import Array
from ..mcmc.diagnostics import at_nodes
from ..mcmc.frame import Draws, Tally, each_chain
from .samplers import Sampler, Shared

DRAWS = 10  # of each chain in one iteration


@dataclass(frozen=True, eq=False, kw_only=True)
class Chains(Tally):
    """`hidden` has a column a chain, and the lists have an entry a chain."""

    hidden: Array
    coordinates: list[list[float]]
    log_steps: list[list[float]]

    @classmethod
    def start(cls, shared: Shared, count: int, rng: np.random.Generator) -> "Chains":
        """Apart from each other, but nearer to zero than the prior's draws, which can be wild."""
        values = len(shared.values.guesses)
        return cls(
            **Tally.empty(shared.prior.space.layout.size),
            hidden=shared.prior.hidden.sample(rng, count) / 2,
            coordinates=np.zeros((count, values)).tolist(),
            log_steps=np.full((count, 1 + values), math.log(0.2)).tolist(),
        )

    def advance(
        self, shared: Shared, kind: type[Sampler], rng: np.random.Generator, gain: float = 0.0
    ) -> tuple["Chains", Draws]:
        def one(i: int, stream: np.random.Generator) -> tuple[Any, Draws]:
            where = self.hidden[:, i].copy(), np.array(self.coordinates[i])
            return _stretch(kind(shared, *where, np.array(self.log_steps[i]), stream), gain)

        ends, draws = each_chain(shared.data.target.evaluator, self.hidden.shape[1], rng, one)
        hidden, coordinates, log_steps = map(list, zip(*ends, strict=True))
        record = {
            "misfit": float(draws.traces[..., len(coordinates[0])].mean()),
            "acceptance": draws.counts["accepted"] / draws.counts["proposed"],
            "step": math.exp(np.mean([each[0] for each in log_steps])),
            "lsqr_iterations": draws.counts["lsqr"] / draws.counts["transitions"],
            **shared.values.at(np.mean(coordinates, axis=0)),
        }
        state = replace(self, coordinates=coordinates, log_steps=log_steps)
        return replace(state, hidden=np.column_stack(hidden)), draws._replace(record=record)


def _stretch(sampler: Sampler, gain: float) -> tuple[Any, Draws]:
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
    return where, Draws(draws, np.array(traces), sampler.counts, means, others)
