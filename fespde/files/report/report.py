"""report.html: one page that says what a run found and how far to trust it."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...atomic import write_text
from ...inference.core.posterior import Estimate, Fit, Posterior
from ...linalg.parallel import on_root
from ..store.result_file import package_versions
from ..tables.headers import with_unit
from . import page
from .charts import band_figure, fit_figure, has_positions, history_figure, residuals
from .pictures import FEW_SENSORS, SLAB, Panel, field_figure, house_style, value_range
from .raster import Raster

METHODS = {
    "svi": "Variational inference",
    "laplace": "Laplace approximation",
    "map": "Most probable field (MAP)",
    "mcmc": "Markov chain Monte Carlo",
    "marginal-laplace": "Laplace approximation given the hidden layers",
    "layer-mcmc": "Markov chain Monte Carlo over the layers",
}
SAMPLES_SHOWN = {1: 5, 2: 3, 3: 2}
# More dots than this would veil the mean; they are still drawn on the std and the residuals.
MOST_SENSORS_ON_MEAN = 2000
MOST_FITS_DRAWN = 6


def write_report(posterior: Posterior, path: Path, problem: str = "") -> None:
    """Collective."""
    report = _Report(posterior)
    on_root(posterior.space.comm, lambda: write_text(path, report.html(problem)))


class _Report:
    """Every rank builds it, which is all the communication; rank 0 then writes the HTML."""

    def __init__(self, posterior: Posterior) -> None:
        space, self.summary = posterior.space, posterior.summary
        self.dimension, self.history = space.mesh.dimension, posterior.history
        self.fits = [fit for fit in posterior.fits if fit.observations.size]
        with np.errstate(all="ignore"):
            ratio = posterior.std / posterior.prior_std
        self.halved = float(space.average((ratio <= 0.5).astype(float)))
        self.typical_std = float(space.average(posterior.std))

        sets = [fit.observations for fit in self.fits]
        self.length_unit = _common(each.length_unit for each in sets)
        self.unit = _common(each.unit for each in sets if each.quantity == "field")
        raster = Raster(space, self.length_unit)
        self.view = raster.views[0]
        self.mean, self.std, self.ratio = map(raster.image, (posterior.mean, posterior.std, ratio))
        self.fields = {name: raster.image(x) for name, x in posterior.fields.items()}
        self.band = None
        if self.dimension == 1 and not self.summary.gaussian and posterior.samples.shape[1] >= 39:
            self.band = [raster.image(end) for end in posterior.hpd()]
        # The ends of the batch are the least alike, if it comes from a chain.
        count = posterior.samples.shape[1]
        chosen = np.linspace(0, count - 1, min(count, SAMPLES_SHOWN[self.dimension]), dtype=int)
        self.samples = [raster.image(posterior.samples[:, k]) for k in chosen]
        self.placed = [fit for fit in self.fits if has_positions(fit, self.view)]
        places = [fit.observations.points for fit in self.placed]
        self.sensors = np.unique(np.concatenate([np.empty((0, self.dimension)), *places]), axis=0)

    def html(self, problem: str) -> str:
        summary = self.summary
        facts = [
            METHODS.get(summary.method, summary.method),
            _count(summary.unknowns, "unknown"),
            _count(sum(fit.observations.size for fit in self.fits), "measured value"),
            _duration(summary.seconds.get("total", math.nan)),
        ]
        versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
        with house_style():
            return page.document(
                "Inversion report",
                page.paragraph(" · ".join(facts), "quiet"),
                self._verdict(),
                page.section("found", "What did it find?", self._found()),
                page.section("sure", "How sure is it?", self._certainty()),
                page.section("fit", "Does it fit the data?", self._fit()),
                page.section("converged", "Did it converge?", self._convergence()),
                page.section("checks", "What should I worry about?", self._checks()),
                page.listing("The problem file", problem) if problem else "",
                page.paragraph(versions, "quiet"),
            )

    def _verdict(self) -> str:
        summary, failed = self.summary, len(self.summary.warnings)
        verdict = "Converged." if summary.converged else "Did not converge."
        if failed:
            verdict += f" {failed} of {_count(len(summary.checks), 'check')} failed:"
        elif summary.checks:
            verdict += " Every check passed."
        return page.banner(summary.converged and not failed, verdict, summary.warnings)

    def _found(self) -> list[str]:
        name = "Most probable field" if self.summary.method == "map" else "Posterior mean"
        name = with_unit(name, self.unit)
        if self.dimension == 1:
            direct = [fit for fit in self.placed if fit.observations.quantity == "field"]
            figure = band_figure(self.mean, self.std, direct, self.sensors, self.band)
            marks = self._marks()
        else:
            sensors = self.sensors if len(self.sensors) <= MOST_SENSORS_ON_MEAN else None
            figure = field_figure([Panel(name, self.mean, sensors=sensors)])
            marks = "" if sensors is None else self._marks()
        parts = [page.picture(figure, f"{name}. {marks}")]
        if self.fields:
            panels = [
                Panel(
                    self._labelled(key),
                    image,
                    (0.0, 1.0) if key.startswith("probability") else None,
                    "cividis",
                )
                for key, image in self.fields.items()
            ]
            parts.append(page.picture(field_figure(panels), "What else the prior infers."))
        if self.summary.learned:
            learned = self.summary.learned.items()
            rows = [[self._labelled(key), *_estimate(value)] for key, value in learned]
            parts.append(page.table(["Learned from the data", "Value", "95% interval"], rows))
        return parts

    def _labelled(self, name: str) -> str:
        """The name of a learned value or of another field, with its unit where that is known."""
        noisy = (fit.observations.unit for fit in self.fits if fit.observations.noise is None)
        units = {"range": self.length_unit, "std": self.unit, "mean": self.unit}
        units |= {"noise": _common(noisy), "angle": "degrees"}
        return with_unit(name, next((units[word] for word in name.split() if word in units), ""))

    def _marks(self) -> str:
        if not len(self.sensors):
            return ""
        if self.dimension < 3:
            return f"{'Ticks' if self.dimension == 1 else 'Dots'} mark the sensors."
        others = "; crosses, the others" if len(self.sensors) <= FEW_SENSORS else ""
        return f"Dots mark the sensors within {SLAB:.0%} of the mesh's extent of a slice{others}."

    def _certainty(self) -> list[str]:
        summary = self.summary
        if not self.std.finite.size:
            advice = 'For error bars, choose the method "laplace", "svi" or "mcmc".'
            return [page.paragraph(f"This result has no error bars. {advice}")]
        text = f"The standard deviation (std) averages {self.typical_std:.3g}."
        panels = [
            Panel(with_unit("Posterior std", self.unit), self.std, None, "magma", self.sensors)
        ]
        caption = self._marks()
        if self.ratio.finite.size:
            text += f" The data at least halve the prior std in {self.halved:.0%} of the domain."
            # Under a nearly flat prior the ratio is tiny everywhere, and needs its own scale.
            largest = self.ratio.finite.max()
            limits = (0.0, largest if 0 < largest < 0.1 else max(1.0, largest))
            panels.append(
                Panel("Posterior / prior std", self.ratio, limits, "cividis", self.sensors)
            )
            caption = f"Where the ratio is near 1, the data say little. {caption}"
        source = f"Error bars: {summary.error_bars.rstrip('.')}."
        if summary.std_error > 0:
            source += f" The std has a sampling error of {100 * summary.std_error:.2g}%."
        parts = [
            page.paragraph(f"{text} {source}"),
            page.picture(field_figure(panels), caption or "The posterior standard deviation."),
        ]
        if self.samples:
            limits = value_range(*self.samples)
            panels = [Panel(f"Sample {k + 1}", x, limits) for k, x in enumerate(self.samples)]
            caption = "Fields drawn from the posterior. Trust the features that they share."
            parts.append(page.picture(field_figure(panels), caption))
        return parts

    def _fit(self) -> list[str]:
        if not self.fits:
            return [page.paragraph("There are no measurements.")]
        advice = (
            "A residual is the measured value less the model's at the estimate, in units of the "
            "noise. Pure noise has an rms of 1, 5% of its values beyond ±2, and no pattern in "
            "space. Much more means that the model or the noise level is wrong; less is usual "
            "where the field is free enough to follow each measurement."
        )
        drawn = self.fits
        if len(drawn) > MOST_FITS_DRAWN:
            drawn = sorted(drawn, key=_rms, reverse=True)[:MOST_FITS_DRAWN]
            advice += f" The {MOST_FITS_DRAWN} sets that fit worst are drawn."
        heads = ["Measurements", "Quantity", "Values", "Noise", "Residual rms", "Beyond ±2"]
        return [
            page.table(heads, [_fit_row(fit) for fit in self.fits]),
            page.paragraph(advice, "quiet"),
            *(page.picture(fit_figure(fit, self.view), fit.observations.name) for fit in drawn),
        ]

    def _convergence(self) -> list[str]:
        summary = self.summary
        text = (
            f"{'Yes, after' if summary.converged else 'No. It stopped after'} "
            f"{_count(summary.iterations, 'iteration')} and "
            f"{_count(summary.gradient_evaluations, 'gradient evaluation')}"
        )
        if summary.failed_solves:
            text += f", with {_count(summary.failed_solves, 'failed solve')}"
        times = ", ".join(f"{name} {_duration(time)}" for name, time in summary.seconds.items())
        parts = [page.paragraph(f"{text}. Time: {times.replace('_', ' ')}.")]
        if (figure := history_figure(self.history)) is not None:
            parts.append(page.picture(figure, "The run, as in history.csv."))
        return parts

    def _checks(self) -> list[str]:
        checks = sorted(self.summary.checks, key=lambda check: bool(check.passed))
        if not checks:
            return [page.paragraph("No checks were run.")]
        return [page.outcome(check.passed, check.name, check.message) for check in checks]


def _common(units: Iterable[str]) -> str:
    stated = set(units) - {""}
    return stated.pop() if len(stated) == 1 else ""


def _rms(fit: Fit) -> float:
    return float(np.sqrt(np.mean(residuals(fit) ** 2)))


def _fit_row(fit: Fit) -> Sequence[str]:
    r, observations = residuals(fit), fit.observations
    noise = " to ".join(dict.fromkeys(f"{end(fit.noise):.3g}" for end in (np.min, np.max)))
    return [
        observations.name,
        with_unit(observations.quantity, observations.unit),
        f"{r.size:,}",
        noise + (" (learned)" if observations.noise is None else ""),
        f"{_rms(fit):.3g}",
        f"{np.mean(np.abs(r) > 2):.1%}",
    ]


def _estimate(estimate: Estimate) -> list[str]:
    """The value and the interval, with enough digits to tell the ends apart."""
    if estimate.interval is None:
        return [f"{estimate.value:.4g}", "–"]
    low, high = estimate.interval
    ratio = abs(estimate.value) / (high - low) if high > low else 1.0
    digits = 3 + (int(math.log10(ratio)) if 1 < ratio < 1e12 else 0)
    return [f"{estimate.value:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
