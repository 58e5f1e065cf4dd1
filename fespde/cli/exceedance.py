"""`fespde exceedance`."""

from pathlib import Path

from ..inference.core.posterior import Posterior
from ..linalg.parallel import Array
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
        name = f"probability {side} {threshold:g}" if output else "probability"
        return {name: posterior.exceedance(threshold, below=side == "below", points=x)}

    write_or_print(folder, output, points, unknown, columns)
