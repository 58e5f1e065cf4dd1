"""The values that VB-EM can learn in closed form: a prior's amplitude and level, and the noise."""

import numpy as np

from ...linalg.parallel import Array
from ...priors.base.protocol import Prior


def closed_form(prior: Prior) -> bool:
    roles = [parameter.role for parameter in prior.learned.values()]
    everywhere = all(parameter.nodes is None for parameter in prior.learned.values())
    return everywhere and "shape" not in roles and roles.count("amplitude") <= 1


def learns_amplitude(prior: Prior) -> bool:
    return any(parameter.role == "amplitude" for parameter in prior.learned.values())


def maximised_prior(prior: Prior, mean: Array, scale: float) -> dict[str, float]:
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
