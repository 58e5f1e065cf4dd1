"""What the report shows of scalars and zones: their spread, and how they vary together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from ...fem.unknowns import blocks_of, number_names
from ...inference.core.posterior import Posterior
from ...inference.core.summary import Summary
from ...linalg.parallel import Array
from . import page
from .pictures import COLORS, WIDTH, grid, thinned

MOST_HISTOGRAMS, MOST_PAIRS = 12, 6
_NARROW = 10.0  # the ratio of a positive number's samples up to which a linear axis shows them


@dataclass(frozen=True, eq=False)
class Number:
    """The samples of one scalar or zone, as logarithms if it is `positive`."""

    name: str
    positive: bool
    samples: Array

    @property
    def by_decades(self) -> bool:
        return self.positive and bool(np.ptp(self.samples) > np.log(_NARROW))

    @property
    def label(self) -> str:
        return f"log₁₀ of {self.name}" if self.by_decades else self.name

    @property
    def drawn(self) -> Array:
        if self.by_decades:
            return np.asarray(self.samples / np.log(10))
        return np.exp(self.samples) if self.positive else self.samples


def scalars_of(posterior: Posterior) -> list[Number]:
    """Collective."""
    return [
        Number(name, block.space.positive, samples)
        for block in blocks_of(posterior.space)
        if not block.is_field
        for name, samples in zip(
            number_names(block.name, block.space), posterior[block.name].samples, strict=True
        )
    ]


def scalar_pictures(numbers: Sequence[Number], summary: Summary) -> list[str]:
    numbers = [each for each in numbers if len(each.samples) > 2 and np.ptp(each.samples) > 0]
    if not numbers:
        return []
    count = len(numbers[0].samples)
    caption = f"The {count:,} samples of each number, with its median and 95% interval."
    if len(numbers) > MOST_HISTOGRAMS:
        caption += f" The first {MOST_HISTOGRAMS} of {len(numbers):,} are drawn."
    parts = [page.picture(_histograms(numbers[:MOST_HISTOGRAMS], summary), caption)]
    if len(numbers) == 1:
        return parts
    matrix = np.asarray(np.corrcoef([each.samples for each in numbers]))
    ranked = sorted(combinations(range(len(numbers)), 2), key=lambda pair: -abs(matrix[pair]))
    pairs = [(numbers[i], numbers[j], float(matrix[i, j])) for i, j in ranked[:MOST_PAIRS]]
    caption = "The pairs that vary together most. " * (len(ranked) > MOST_PAIRS) + (
        "Near ±1, the data tell a combination of two numbers better than either. Positive numbers"
        f" are correlated as logarithms. Chance alone gives up to ±{2 / count**0.5:.2f}"
        f"{', and more in a Markov chain' * bool(summary.chains)}."
    )
    rows = [[f"{a.name} and {b.name}", f"{r:+.2f}"] for a, b, r in pairs]
    return [*parts, page.picture(_pairs(pairs), caption), page.table(["Pair", "Correlation"], rows)]


def _histograms(numbers: Sequence[Number], summary: Summary) -> Figure:
    columns = 2 if len(numbers) == 4 else min(len(numbers), 3)
    figure, axes = grid(len(numbers), columns, WIDTH / 3, 2.0)
    for ax, number in zip(axes, numbers, strict=True):
        bins = int(np.clip(len(number.samples) ** 0.5, 5, 40))
        ax.stairs(*np.histogram(number.drawn, bins), fill=True, alpha=0.45)
        if (estimate := summary.estimates.get(number.name)) and estimate.interval:
            marks = np.array([estimate.value, *estimate.interval])
            median, low, high = np.log10(marks) if number.by_decades else marks
            ax.axvline(median, color=COLORS[1])
            ax.axvspan(low, high, color=COLORS[1], alpha=0.1, lw=0, zorder=0)
        ax.set(xlabel=number.label, yticks=[])
        ax.spines["left"].set_visible(False)
        ax.locator_params("x", nbins=3)
    return figure


def _pairs(pairs: Sequence[tuple[Number, Number, float]]) -> Figure:
    figure, axes = grid(len(pairs), min(len(pairs), 3), WIDTH / 3, 2.7)
    for ax, (first, second, correlation) in zip(axes, pairs, strict=True):
        dots = thinned(len(first.samples))
        ax.scatter(first.drawn[dots], second.drawn[dots], 8, alpha=0.6, linewidths=0)
        ax.set(title=f"Correlation {correlation:+.2f}", xlabel=first.label, ylabel=second.label)
        ax.locator_params(nbins=3)
    return figure
