"""`fespde exceedance`."""

from pathlib import Path

import numpy as np

from ...inference.core.posterior import Posterior
from ...linalg.parallel import Array
from ..terminal import warn
from .decisions import write_or_print


def exceedance(
    folder: Path,
    above: float | None,
    below: float | None,
    output: Path | None,
    points: Path | None,
    unknown: str | None,
) -> None:
    side, threshold = ("above", above) if below is None else ("below", below)
    assert threshold is not None

    def columns(posterior: Posterior, x: Array | None) -> dict[str, Array]:
        if posterior.logarithmic:
            warn(_doubts(posterior, threshold))
        name = f"probability {side} {threshold:g}" if output else "probability"
        return {name: posterior.exceedance(threshold, below=side == "below", points=x)}

    write_or_print(folder, output, points, unknown, columns)


def _doubts(posterior: Posterior, threshold: float) -> list[str]:
    """`predict` prints logarithms, and one of those may be given by mistake."""
    sets = [fit.observations for fit in posterior.fits]
    own = [s.values for s in sets if s.errors.transform and s.quantity in posterior.quantities]
    low, high = np.concatenate(own).min(), np.concatenate(own).max()
    if low <= threshold <= high or not np.log(low) <= threshold <= np.log(high):
        return []
    return [
        f"the threshold is in the readings' units, which run from {low:g} to {high:g}. If"
        f" {threshold:g} is a logarithm, give {np.exp(threshold):.4g}."
    ]
