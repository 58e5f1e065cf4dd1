"""`fespde run`."""

import time
from dataclasses import replace
from pathlib import Path

from ..files.problem import Problem, read_problem
from ..files.results import save
from ..files.run_folder import CHECKPOINT, RunFolder
from ..inference.infer import infer
from ..inference.posterior import Check, Posterior, Summary
from ..linalg.parallel import on_root
from .check import describe_measurements
from .terminal import progress_display, say, warn


def run(path: Path, output: Path, resume: bool) -> None:
    start, folder = time.perf_counter(), RunFolder(output)
    folder.require_available(resume)
    problem = read_problem(path)
    with folder.claim(problem, resume):
        if folder.finished:
            say("This run has already finished.")
        else:
            _announce(problem, resumed=folder.holds(CHECKPOINT))
            reading = time.perf_counter() - start
            posterior = _infer(problem, folder)
            summary = _with_inputs(posterior.summary, problem, reading)
            save(replace(posterior, summary=summary), output, problem.file.text, overwrite=resume)
            _conclude(summary, problem)
        on_root(folder.comm, lambda: folder.checkpoint.unlink(missing_ok=True))
    say(f"Report: {folder.report}")


def _announce(problem: Problem, resumed: bool) -> None:
    for measurements in problem.measurements:
        say(describe_measurements(measurements))
    warn(problem.warnings)
    ranks = problem.space.comm.size
    say(
        f"{'Going on to infer' if resumed else 'Inferring'} {problem.space.unknowns:,} unknowns"
        f" by {problem.types['method']} on {ranks} rank{'s' if ranks > 1 else ''}."
    )


def _infer(problem: Problem, folder: RunFolder) -> Posterior:
    try:
        with progress_display() as progress:
            return infer(
                problem.prior,
                problem.model,
                problem.method,
                seed=problem.seed,
                progress=progress,
                checkpoint=folder.checkpoint,
            )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("To go on, give the same command with --resume.") from None


def _with_inputs(summary: Summary, problem: Problem, reading: float) -> Summary:
    """Add the time that reading and building took, and what they warned of."""
    seconds = {key: summary.seconds[key] + reading for key in ("setup", "total")}
    checks = [Check("input", False, message) for message in problem.warnings]
    return replace(
        summary, seconds={**summary.seconds, **seconds}, checks=(*checks, *summary.checks)
    )


def _conclude(summary: Summary, problem: Problem) -> None:
    say(
        f"{'Converged' if summary.converged else 'Did not converge'} in {summary.iterations:,}"
        f" iterations, {summary.gradient_evaluations:,} gradient evaluations and"
        f" {summary.seconds['total']:.1f} s."
    )
    for name, estimate in summary.learned.items():
        interval = (
            " (95%: {:.4g} to {:.4g})".format(*estimate.interval) if estimate.interval else ""
        )
        say(f"Learned {name} = {estimate.value:.4g}{interval}")
    for message in summary.warnings:
        if message not in problem.warnings:  # those were shown before the wait
            say(f"Warning: {message}")
