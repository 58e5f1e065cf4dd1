"""`fespde run`."""

import time
from dataclasses import replace
from pathlib import Path

from firedrake import Ensemble
from mpi4py import MPI

from ..errors import InputError
from ..files.problem.problem import Problem, read_problem
from ..files.problem.run_folder import CHECKPOINT, RECORD, RunFolder
from ..files.results import save
from ..inference.core.posterior import Posterior
from ..inference.core.summary import Check, Summary
from ..inference.infer import infer
from ..linalg.parallel import on_root
from .check import describe_measurements, describe_model
from .terminal import say, warn


def run(path: Path, output: Path, resume: bool, copies: int) -> None:
    start, world = time.perf_counter(), MPI.COMM_WORLD
    if not copies or world.size % copies:
        raise InputError(f"--copies {copies} must divide the number of ranks, {world.size}.")
    ensemble = Ensemble(world, world.size // copies)
    RunFolder(output).require_available(resume)
    plan = RunFolder(output).plan if resume and RunFolder(output).holds(RECORD) else None
    problem = read_problem(path, plan=plan, comm=ensemble.comm)
    if (picture := problem.picture) is None:
        _run(problem, ensemble, output, resume, start)
        return
    if not resume and (held := picture.written(output)):
        raise InputError(f"{held[0]} already exists. Choose another folder.")
    for channel in picture.channels:
        RunFolder(output / channel).require_available(resume)
    for channel in picture.channels:
        if channel != picture.channels[0]:
            start, problem = (
                time.perf_counter(),
                read_problem(path, channel=channel, comm=ensemble.comm),
            )
        _run(problem, ensemble, output / channel, resume, start)
    images = on_root(ensemble.ensemble_comm, lambda: picture.write(output))
    say(f"Images: {', '.join(map(str, images))}")


def _run(problem: Problem, ensemble: Ensemble, output: Path, resume: bool, start: float) -> None:
    folder = RunFolder(output)
    with folder.claim(problem, resume):
        if folder.finished:
            say("This run has already finished.")
        else:
            _announce(problem, resumed=folder.holds(CHECKPOINT))
            reading = time.perf_counter() - start
            posterior = _infer(problem, ensemble, folder)
            while plan := problem.automatic and problem.automatic.better_plan(
                problem.prior, posterior
            ):
                problem = read_problem(problem.file.path, plan=plan, comm=ensemble.comm)
                folder.start_anew(problem)
                unknowns = f"{problem.space.unknowns:,} unknowns"
                say(f"The mesh was too coarse for the field. Starting anew on {unknowns}.")
                reading = time.perf_counter() - start
                posterior = _infer(problem, ensemble, folder)
            summary = _with_inputs(posterior.summary, problem, reading)
            result, text = replace(posterior, summary=summary), problem.file.text
            on_root(ensemble.ensemble_comm, lambda: save(result, output, text, overwrite=resume))
            say(str(posterior.summary))  # the inputs' warnings were shown before the wait
        on_root(folder.comm, lambda: folder.checkpoint.unlink(missing_ok=True))
    say(f"Report: {folder.report}")


def _announce(problem: Problem, resumed: bool) -> None:
    for measurements in problem.measurements:
        say(describe_measurements(measurements))
    describe_model(problem.model)
    warn(problem.warnings)
    ranks = MPI.COMM_WORLD.size
    say(
        f"{'Going on to infer' if resumed else 'Inferring'} {problem.space.unknowns:,} unknowns"
        f" by {problem.types['method']} on {ranks} rank{'s' if ranks > 1 else ''}."
    )


def _infer(problem: Problem, ensemble: Ensemble, folder: RunFolder) -> Posterior:
    try:
        return infer(
            problem.prior,
            problem.model,
            problem.method,
            seed=problem.seed,
            progress=True,
            checkpoint=folder.checkpoint,
            ensemble=ensemble,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("To go on, give the same command with --resume.") from None


def _with_inputs(summary: Summary, problem: Problem, reading: float) -> Summary:
    """Add the time that reading and building took, and what they warned of."""
    seconds = {key: summary.seconds[key] + reading for key in ("setup", "total")}
    checks = [Check("input", False, message) for message in problem.warnings]
    return replace(
        summary,
        main=problem.main,
        seconds={**summary.seconds, **seconds},
        checks=(*checks, *summary.checks),
    )
