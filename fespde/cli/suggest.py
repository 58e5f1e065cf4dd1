"""`fespde suggest`."""

from pathlib import Path

from ..files.problem.run_folder import RunFolder
from ..inference.design import suggest_sensors
from .decisions import finished_run, points_in, print_table
from .terminal import say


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
            candidates=points_in(problem.space, candidates) if candidates else None,
            quantity=quantity,
            noise=noise,
        )
        say(
            f"New sensors of {found.quantity}, with a noise of {found.noise:.4g}. Without them the"
            f" variance averages {found.variance_now:.4g}."
        )
    shares = found.variances / found.variance_now
    print_table(found.points, {"variance_left": found.variances, "share_left": shares})
