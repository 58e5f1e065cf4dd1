"""`fespde validate`."""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..files.problem.problem import Problem, read_problem
from ..files.report.held_out import draw_validation
from ..files.tables.headers import column_name
from ..inference.forecasts import validation
from ..inference.infer import infer
from ..linalg.parallel import on_root
from ..priors.spde.matern import Matern
from .terminal import new_picture, say, warn


def validate(path: Path, by: str | None, folds: int | None, output: Path | None) -> None:
    on_root(MPI.COMM_WORLD, lambda: _picture(output))
    with redirect_stdout(sys.stderr):
        problem = read_problem(path)
        warn(problem.warnings)
        if problem.picture and len(problem.picture.channels) > 1:
            warn([f"only the {problem.picture.channels[0]} channel is validated."])
        problem = _on_its_last_mesh(problem)
        found = validation.validate(
            problem.prior,
            problem.factory,
            problem.model.observations,
            problem.method,
            by=by and column_name(by),
            folds=folds,
            seed=problem.seed,
            progress=say,
        )
    warn(found.warnings)
    if not str(found):
        raise InputError("no reading could be scored. Give the noise, or choose other folds.")
    say(str(found))
    picture = on_root(MPI.COMM_WORLD, lambda: _picture(output))  # the name may be taken by now
    on_root(MPI.COMM_WORLD, lambda: draw_validation(found, picture))
    say(f"\nPicture: {picture}")


def _on_its_last_mesh(problem: Problem) -> Problem:
    """A run makes its automatic mesh anew if that proves too coarse, so the folds must too."""
    while problem.automatic and isinstance(problem.prior, Matern):
        say("Finding how fine the mesh must be.")
        posterior = infer(problem.prior, problem.model, problem.method, seed=problem.seed)
        if not (plan := problem.automatic.better_plan(problem.prior, posterior)):
            break
        problem = read_problem(problem.file.path, plan=plan)
    return problem


def _picture(output: Path | None) -> Path:
    picture = new_picture(output, "validation")
    folder = next(each for each in picture.absolute().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write {picture} in {folder}. Choose another place with -o.")
    return picture
