"""`fespde suggest`."""

from functools import partial
from pathlib import Path

from ..files.problem import Problem
from ..files.problem_keys import checked_keys
from ..files.problem_models import find_model
from ..files.run_folder import RunFolder
from ..inference.design import Factory, suggest_sensors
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
            _factory(problem),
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


def _factory(problem: Problem) -> Factory:
    """The problem's model as a function of its space and observations."""
    with problem.file.section("model") as keys:
        factory, _ = find_model(keys.pop("type"), problem.file.path.parent)
        given = checked_keys(factory, keys, 2)
    paths = {k: problem.file.locate(v) for k, v in given.items() if isinstance(v, Path)}
    return partial(factory, **given | paths)
