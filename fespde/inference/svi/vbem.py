"""The values that VB-EM can learn in closed form: a prior's amplitude and level, and the noise."""

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Latent


def closed_form(prior: Latent) -> bool:
    roles = [parameter.role for parameter in prior.learned.values()]
    everywhere = all(parameter.nodes is None for parameter in prior.learned.values())
    return everywhere and {*roles} <= {"amplitude", "level"} and roles.count("amplitude") <= 1


def learns_amplitude(prior: Latent) -> bool:
    return any(parameter.role == "amplitude" for parameter in prior.learned.values())


def maximised_prior(prior: Latent, mean: Array, scale: float) -> dict[str, float]:
    """The values that widen the prior by `scale`, and centre it on the field `mean`."""
    values = {}
    for name, parameter in prior.learned.items():
        if parameter.role == "amplitude":
            values[name] = parameter.value * scale ** (1 / parameter.power)
        else:
            ones = np.ones((len(mean), 1))
            sums = prior.space.layout.gram(prior.precision(ones), np.column_stack([mean, ones]))
            values[name] = float(sums[0, 0] / sums[0, 1])
    return values
