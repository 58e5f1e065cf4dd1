"""Numbers that tell one prior or model from another, on any number of ranks.

They are compared with those in stored checkpoints. So a release that changes a prior's draws must
give its marks another name, and the old ones are then passed over.
"""

from dataclasses import replace

import numpy as np

from ...fem.unknowns import blocks_of
from ...linalg.parallel import Array
from ...priors.base.non_gaussian import AnyPrior, left_out
from ...priors.base.protocol import fluctuations
from .target import Target

PROJECTIONS = 8


def marks_of(prior: AnyPrior, target: Target) -> dict[str, Array]:
    """`prior` is the user's, and `target` holds the first guesses."""
    rng, rows = np.random.default_rng(0), []
    draw = prior.sample(rng, 1)[:, 0]
    for _, space, own in blocks_of(prior.space):
        level, weights = space.average(draw[own]), space.white_noise(rng, PROJECTIONS)
        shape = space.layout.gram(weights, draw[own] - level) / np.sqrt(space.unknowns)
        # The level has a row of its own, as it may dwarf the rest.
        rows += [shape, np.append(shape[1:], level)]
    rows.append(np.full(PROJECTIONS, len(left_out(prior))))

    point = replace(target, accuracy=1e-5).at(target.prior.mean)
    change = point.tangent(target.constrain(fluctuations(target.prior, rng, 1)))[:, 0]
    weights = rng.normal(size=(len(change), PROJECTIONS))
    residual = point.residual + 1  # a residual of zero would be all round-off
    return {"prior": np.array(rows), "model": np.array([residual, change]) @ weights}
