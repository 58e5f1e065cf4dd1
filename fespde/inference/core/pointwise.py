"""A posterior between its nodes. This imports no Firedrake, so that a stored one can use it."""

from typing import TYPE_CHECKING

import numpy as np

from ...fem.locate import Locator
from ...linalg.parallel import Array, Operator

if TYPE_CHECKING:  # it imports much of SciPy
    from ...priors.spde.kriging import Kriging

GIVEN_MEAN = "prior_mean"  # among the fields, where `kriging` is of the departures from it


def moments_at(probe: Operator, mean: Array, std: Array, samples: Array) -> tuple[Array, Array]:
    """The mean and std at the points to which `probe` takes the nodes' values."""
    centre = probe(mean)
    if samples.shape[1] < 2:
        return centre, np.full_like(centre, np.nan)
    # The samples know how a cell's nodes vary together; the nodal std corrects their scale.
    spread = samples.std(axis=1)
    correction = np.divide(std, spread, out=np.ones_like(spread), where=spread > 0)
    return centre, probe(samples).std(axis=1) * probe(correction)


def kriged_at(
    kriging: "Kriging", points: Array, given_mean: Array | float, samples: int
) -> tuple[Array, Array]:
    """The mean and std of a field that was found without the mesh."""
    means, std = kriging.predict(points)
    return given_mean + means.mean(axis=1), std if samples else np.full_like(std, np.nan)


def covered_points(locator: Locator, points: Array, kriging: "Kriging | None") -> Array:
    """The points as rows. Refuses those outside the mesh, unless the kriging reaches them."""
    rows = locator.as_points(points)
    reached = kriging.reaches(rows) if kriging else np.zeros(len(rows), bool)
    if not reached.all() and not np.all(reached | locator.locate(rows).found):
        locator.require(rows)
    return rows
