"""Whether chains have mixed, by the rank-normalised R-hat and effective sample size."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...fem.unknowns import blocks_of
from ...linalg.parallel import Array
from ...priors.base.protocol import Space
from ..core.summary import Check
from .reference import Gaussian

DIRECTIONS, NODES = 8, 32


class Mixing(NamedTuple):
    """The worst R-hat and ESS of all traces, and the relative standard error of a node's std."""

    r_hat: float
    ess: float
    std_error: float


def _traced(space: Space) -> Array:
    """The numbers of a spread of nodes in each block."""
    ends = np.cumsum([0, *(block.space.unknowns for block in blocks_of(space))])
    spreads = [np.linspace(a, b - 1, min(NODES, b - a)) for a, b in pairwise(ends)]
    return np.asarray(np.concatenate(spreads).round())


def at_nodes(space: Space) -> Array:
    """Columns that read a vector there."""
    return np.asarray(space.numbering[:, None] == _traced(space), float)


def gauges(gaussian: Gaussian) -> Array:
    """Columns that read a field in its best informed directions, and then at a spread of nodes."""
    return np.hstack([gaussian.directions[:, :DIRECTIONS], at_nodes(gaussian.target.prior.space)])


def diagnose(traces: Array, space: Space) -> Mixing:
    """`traces` has the axes (draw, chain, quantity), and ends with the nodes."""
    from arviz_stats.base import array_stats

    traces, nodes = traces.T, traces.T[-len(_traced(space)) :]
    if not np.ptp(nodes, axis=2).all():  # ArviZ counts a constant as independent draws
        return Mixing(np.inf, 0.0, 1.0)
    traces = traces[np.ptp(traces, axis=(1, 2)) > 0]  # the misfit, if no datum sees the field
    # ArviZ's own error of a std takes the ESS of the values, which flatters antithetic chains.
    squares = (nodes - nodes.mean(axis=(1, 2), keepdims=True)) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):  # for a value that has not yet moved
        bulk, tail = array_stats.ess(traces), array_stats.ess(traces, method="tail", prob=0.05)
        errors = array_stats.mcse(squares, method="mean") / (2 * squares.mean(axis=(1, 2)))
        r_hat, ess = array_stats.rhat(traces).max(), min(bulk.min(), tail.min())
    mixing = Mixing(float(r_hat), float(ess), float(np.sqrt(np.mean(errors**2))))
    return mixing if np.isfinite(r_hat) else Mixing(np.inf, 0.0, 1.0)


def mixing_checks(mixing: Mixing, r_hat: float, ess: float) -> list[Check]:
    agree, enough = mixing.r_hat <= r_hat, mixing.ess >= ess
    if not np.isfinite(mixing.r_hat):
        message = "A chain has not moved, so the result is not the posterior. Raise warmup."
        return [Check("r_hat", False, message)]
    agreement = (
        f"The chains agree: R-hat is at most {mixing.r_hat:.3f}."
        if agree
        else f"The chains disagree: R-hat is {mixing.r_hat:.3f}, above {r_hat:g}, so the mean and "
        "std may be wrong. Raise max_iterations; if R-hat stays, there may be several modes."
    )
    worth = f"The chains are worth {mixing.ess:,.0f} independent samples"
    worth += "." if enough else f", short of {ess:,.0f}. Raise max_iterations."
    return [Check("r_hat", agree, agreement, mixing.r_hat), Check("ess", enough, worth, mixing.ess)]


def rejection_checks(counts: Mapping[str, int]) -> list[Check]:
    """Proposals that were rejected outright show where the chains could not go."""
    messages = {
        "failed": (
            "failed_solves",
            "The model failed in {:.2g}% of the proposals. The result leaves out such fields.",
        ),
        "divergent": (
            "divergences",
            "{:.2g}% of the trajectories diverged, where the posterior is too sharp for the step. "
            "The chains may visit such fields too seldom.",
        ),
    }
    return [
        Check(name, share < 0.05, message.format(100 * share), share)
        for key, (name, message) in messages.items()
        if (share := counts.get(key, 0) / counts["transitions"])
    ]


def thinning(before: int, after: int, least: float) -> tuple[slice, slice]:
    """Which of the kept draws stay, and which new ones join, as a chain grows to `after` draws.

    The stride doubles whenever that still leaves `least` of them.
    """
    old, new = (2 ** int(np.log2(max(draws / least, 1))) for draws in (before, after))
    return slice(None, None, new // old), slice(-before % new, None, new)
