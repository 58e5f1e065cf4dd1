"""The one entry to every method."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import firedrake
from mpi4py import MPI

from ..errors import InputError
from ..models.likelihood import Likelihood
from ..models.protocol import Model
from ..priors.anisotropy import in_user_units
from ..priors.protocol import Prior
from .checkpoint import Checkpoint
from .checks import checked
from .evaluator import Evaluator
from .guess import first_guess
from .laplace import MAP, Laplace
from .mcmc import MCMC
from .method import Method, Outcome
from .posterior import Estimate, Fit, Posterior, Summary
from .progress import Callback, progress_display
from .run import Monitor, Run
from .svi import SVI
from .target import Target

METHODS: dict[str, type[Method]] = {"svi": SVI, "laplace": Laplace, "map": MAP, "mcmc": MCMC}


def default_method(prior: Prior, model: Model) -> type[Method]:
    return Laplace if model.linear else SVI


def infer(
    prior: Prior,
    model: Model,
    method: Method | None = None,
    *,
    seed: int = 0,
    progress: bool | Callback = False,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    ensemble: firedrake.Ensemble | None = None,
) -> Posterior:
    """The posterior of the field, given the model's observations.

    method: by default the exact posterior for a linear model, and calibrated SVI otherwise.
    progress: True shows it. A function is called with each iteration's stage and record.
    monitor: a function of the current mean, whose named numbers join the history.
    checkpoint: a file that is written every minute and on SIGTERM or Ctrl-C. If it exists, the
        run goes on from it.
    ensemble: copies of the mesh, each on `ensemble.comm`, that share out every batch of solves.
    """
    start = time.perf_counter()
    if prior.space is not model.space:
        raise InputError("the prior and the model must be built on the same FieldSpace.")
    likelihood = Likelihood.of(model.observations)
    if not len(likelihood.data):
        raise InputError("the model has no observations, so there is nothing to infer from.")
    method = method or default_method(prior, model)()
    members = ensemble.ensemble_comm if ensemble else MPI.COMM_SELF
    run = Run(seed, monitor=monitor)
    with run.costs.timed("setup"):
        target = Target(prior, likelihood, Evaluator(model, run.costs, members))
        target = first_guess(target, run.rng("guess"))
    # The first solves compile kernels and build preconditioners, which is set-up.
    run.costs.seconds["gradients"] = 0.0

    display = progress_display() if progress is True else nullcontext(progress or None)
    with display as run.progress, _checkpointing(checkpoint, target, method, run):
        outcome = method.fit(target, run)
    return _posterior(checked(outcome, run), method, run, time.perf_counter() - start)


@contextmanager
def _checkpointing(
    path: str | Path | None, target: Target, method: Method, run: Run
) -> Iterator[None]:
    if path is None:
        yield
        return
    space = target.prior.space
    data = target.likelihood.data
    settings = (
        f"{method}, seed {run.seed}, {space.unknowns} unknowns, data {len(data)} {data @ data:.8g}"
    )
    checkpoint = Checkpoint(Path(path), space, target.evaluator.members, settings)
    checkpoint.restore(run)
    run.after_step = checkpoint.after_step
    with checkpoint.catching_signals():
        yield


def _posterior(outcome: Outcome, method: Method, run: Run, seconds: float) -> Posterior:
    point, bars = outcome.point, outcome.error_bars
    space, likelihood = point.target.prior.space, point.target.likelihood
    fits = [
        Fit(each, *(v[part].reshape(each.values.shape) for v in (point.values, likelihood.noise)))
        for each, part in zip(likelihood.observations, likelihood.parts, strict=True)
    ]
    learned = in_user_units(point.target.learned, outcome.intervals)
    summary = Summary(
        method=type(method).__name__.lower(),
        converged=bool(outcome.converged),
        iterations=sum(s.iterations for name, s in run.stages.items() if name != "error bars"),
        unknowns=space.unknowns,
        gradient_evaluations=run.costs.gradient_evaluations,
        failed_solves=int(run.costs.failed_solves),
        error_bars=bars.description,
        std_error=bars.std_error,
        seconds={**run.costs.seconds, "total": seconds},
        learned={name: Estimate(*estimate) for name, estimate in learned.items()},
        checks=outcome.checks,
    )
    samples = bars.deviations
    samples += point.field[:, None]
    return Posterior(
        space, point.field, bars.std, bars.prior_std, samples, fits, summary, run.history
    )
