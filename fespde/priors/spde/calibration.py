"""The variance of an SPDE's solution where no Cholesky factor fits, from a few exact values.

It departs from a constant near the boundary, and where cells are coarse. Cheap fields measure
both, and a regression on them carries exact variances at a few nodes over to all the others.
"""

from typing import Any

import numpy as np

from ...linalg.parallel import Array, Indices, total
from .power import OperatorPower

PROBES = 48


def _features(power: OperatorPower) -> Array:
    A, ones = power.operator, np.ones((power.operator.space.layout.size, 1))
    mass = A.mass.multiply(ones)
    once = A.solver().solve(mass, 1e-9)
    twice = A.solver().solve(A.mass.multiply(once), 1e-9)
    diagonal = np.array(A.matrix().getDiagonal().array_r)[:, None]
    return np.hstack([once, twice, np.log(mass), np.log(diagonal)])


def choose_probes(power: OperatorPower, mask: Any) -> Indices:
    """The numbers of nodes whose features differ most: corners, edges, the interior."""
    space, features = power.operator.space, _features(power)
    features = space.layout.gather(features[mask])
    numbers = space.layout.gather(space.numbering[mask])
    features = (features - features.mean(axis=0)) / (np.ptp(features, axis=0) + 1e-3)
    # On a symmetric mesh, round-off must not choose among equals.
    favour = 1 + 1e-2 * (numbers * (np.sqrt(5) - 1) / 2 % 1)
    # Half are spread evenly over the nodes, so that the commonest kinds count most.
    chosen = list(np.argsort(favour)[: PROBES // 2])
    distance = np.full(len(numbers), np.inf)
    for i in range(min(PROBES, len(numbers))):
        if i == len(chosen):
            chosen.append(np.argmax((distance + 1e-3) * favour))
        distance = np.minimum(distance, np.linalg.norm(features - features[chosen[i]], axis=1))
    return np.asarray(numbers[chosen])


def calibrated_variance(power: OperatorPower, probes: Indices, mask: Any) -> Array:
    space, features = power.operator.space, _features(power)
    known, logs = np.empty((len(probes), features.shape[1])), np.empty(len(probes))
    for i, number in enumerate(probes):
        unit = (space.numbering == number).astype(float)
        known[i] = total(space.comm, unit @ features)
        logs[i] = np.log(space.layout.dot(unit, power.covariance(unit[:, None], 1e-7)[:, 0]))

    def kernel(a: Array, b: Array) -> Array:
        a, b = ((x - known.mean(axis=0)) / (np.ptp(known, axis=0) + 1e-3) for x in (a, b))
        products = a @ b.T
        squares = np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * products
        return np.asarray(products + np.exp(-2 * squares))

    weights = np.linalg.solve(kernel(known, known) + 1e-3 * np.eye(len(logs)), logs - logs.mean())
    variance = np.ones(len(features))
    variance[mask] = np.exp(logs.mean() + kernel(features[mask], known) @ weights)
    return variance
