"""`fespde suggest`."""

from pathlib import Path

from ...files.problem.run_folder import RunFolder
from ...files.tables.projection import DEGREES, transformed
from ...files.tables.tables import AXES, GLOBE
from ...inference.design import suggest_sensors
from ..terminal import print_table, say
from .decisions import crs_of, finished_run, points_in


def suggest(
    folder: Path, count: int, candidates: Path | None, quantity: str | None, noise: float | None
) -> None:
    with finished_run(folder) as posterior:
        problem = RunFolder(folder).problem()
        found = suggest_sensors(
            posterior,
            problem.prior,
            problem.factory,
            count,
            candidates=points_in(posterior, candidates).points if candidates else None,
            quantity=quantity,
            noise=noise,
        )
        say(
            f"New sensors of {found.quantity}, with a noise of {found.noise:.4g}. Without them the"
            f" variance averages {found.variance_now:.4g}."
        )
    shares = found.variances / found.variance_now
    places = dict(zip(AXES, found.points.T, strict=False))
    if crs := crs_of(posterior):
        places |= dict(zip(GLOBE, transformed(found.points, crs, DEGREES).T.round(8), strict=False))
    print_table({**places, "variance_left": found.variances, "share_left": shares})
