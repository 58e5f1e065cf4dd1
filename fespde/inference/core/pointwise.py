"""A posterior between its nodes. This imports no Firedrake, so that a stored one can use it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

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


def natural_quantiles(mean: Array, std: Array, samples: Array | None) -> dict[str, Array]:
    """The median and 95% interval of what these are the logarithms of. Samples, if any, decide."""
    shares = {"median": 0.5, "low": 0.025, "high": 0.975}
    if samples is not None and samples.shape[1] > 1:
        logs = np.quantile(samples, [*shares.values()], axis=1, method="weibull")
    else:
        logs = np.array([mean, *(mean + ndtri(share) * std for share in [*shares.values()][1:])])
    with np.errstate(over="ignore"):
        return dict(zip(shares, np.exp(logs), strict=True))


def quantities_of(name: str, fields: Mapping[str, bool]) -> tuple[str, ...]:
    """Those that measure an unknown, if it is a field. `fields` tells which of them are."""
    first = max(fields, key=fields.__getitem__)
    return (name, *["field"] * (name == first)) if fields.get(name) else ()
