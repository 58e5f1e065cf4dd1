"""The report's maps of the well field, and its drawdown curves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import fespde
from fespde import Array, FieldSpace, Mesh, Observations, Posterior, Unknowns
from fespde.figures import COLORS, Panel, Picture, Raster, field_figure, grid, label_logarithms

from .properties import SIGNED
from .readings import NONE, Readings

Window = dict[str, tuple[float, float]]
_MARGIN = 0.4  # of the well field's width, on each side
# Of length and of time.
_POWERS = {"transmissivity": (2, -1), "conductivity": (1, -1)}
_MOST_NAMES, _MOST_CURVES, _MOST_FIGURES = 30, 20, 24


def well_field(points: Array, mesh: Mesh) -> Window | None:
    """The wells' surroundings within the mesh, at all depths."""
    if not len(points) or not (width := np.ptp(points[:, :2], axis=0).max()):
        return None
    box = mesh.bounds.copy()
    box[:2, 0] = np.maximum(box[:2, 0], points[:, :2].min(axis=0) - _MARGIN * width)
    box[:2, 1] = np.minimum(box[:2, 1], points[:, :2].max(axis=0) + _MARGIN * width)
    return {axis: (low, high) for axis, (low, high) in zip("xyz", box.tolist(), strict=False)}


def maps(posterior: Posterior, model: Any, readings: Readings, main: str) -> Iterator[Picture]:
    """Each field in its own units, beside how well it is known. Collective."""
    named = isinstance(space := posterior.space, Unknowns)
    parts = {name: posterior[name] for name in space.parts} if named else {main: posterior}
    unit = next((o.length_unit for o in model.observations if o.length_unit), model.units.length)
    for name, part in parts.items():
        if not isinstance(part.space, FieldSpace) or name in SIGNED:
            continue
        image, title = Raster(part.space, unit, model.window).image, name.replace("_", " ")
        marks: dict[str, Any] = {"sensors": readings.points, "positive": True}
        own = model.units.name(_POWERS[name]) if name in _POWERS else ""
        panels = [Panel(_in(title.capitalize(), own), image(np.exp(part.mean)), **marks)]
        caption = f"The {title} around the wells."
        if (factor := image(np.exp(1.96 * part.std))).finite.size:
            panels.append(Panel("Uncertainty factor", factor, colormap="magma", **marks))
            caption += " Divide and multiply it by the factor for a 95% interval."
        figure = field_figure(panels)
        if model.mesh.dimension == 2:
            for ax in figure.axes[: len(panels)]:
                _annotate(ax, readings, model.mesh)
            caption += " Red rings mark the pumped wells." * bool(len(readings.pumping.well))
        yield Picture(figure, caption, "found", name)


def _annotate(ax: Any, readings: Readings, mesh: Mesh) -> None:
    wells = readings.wells
    ax.set_autoscale_on(False)
    if data := mesh.data:
        for name in mesh.interfaces:
            ax.plot(*data.points[data.boundaries[name]].T, color=COLORS[5], lw=1.5)
    pumped = wells.points[np.isin(wells.names, readings.pumping.well)]
    ax.scatter(pumped[:, 0], pumped[:, 1], 70, "none", edgecolors=COLORS[1], linewidths=1.5)
    box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "lw": 0}
    if len(wells.names) <= _MOST_NAMES:
        for name, point in zip(wells.names, wells.points, strict=True):
            ax.annotate(name[:16], point[:2], (5, 5), textcoords="offset points", size=8, bbox=box)


def curves(posterior: Posterior, model: Any, readings: Readings) -> Iterator[Picture]:
    """A figure for each test of each set, with a graph for each well. Collective."""
    timed = np.isfinite(readings.time) & (readings.time > 0) & (readings.place != NONE)
    if not timed.any():
        return
    left = _MOST_FIGURES
    sets = zip(model.observations, fespde.forecast(posterior, model), readings.sets, strict=True)
    for data, band, rows in sets:
        tests, places, times = readings.test[rows], readings.place[rows], readings.time[rows]
        for test in np.unique(tests[timed[rows]])[: max(left, 0)]:
            chosen, left = timed[rows] & (tests == test), left - 1
            series = {}
            for place in np.unique(places[chosen]):
                own = np.flatnonzero(chosen & (places == place))
                series[_title(readings, place, test)] = own[np.argsort(times[own], kind="stable")]
            name = readings.pumping.tests[test] if test != NONE else ""
            caption = f"{data.name}{f', test {name}' * bool(name)}: readings (dots), the model, and"
            caption += " the band that should hold 95% of readings."
            if len(series) > _MOST_CURVES:
                caption += f" Of {len(series)} wells, the {_MOST_CURVES} that fit worst are drawn."
                misses = {k: np.abs(data.values - band.median)[r].mean() for k, r in series.items()}
                worst = sorted(series, key=lambda k: -misses[k])[:_MOST_CURVES]
                series = {title: series[title] for title in worst}
            caption += " Any further tests are not drawn." * (left == 0)
            figure = _graphs(data, band, times, series)
            figure.supxlabel(_in("time", model.units.time), size="medium")
            yield Picture(figure, caption, "fit", data.name)


def _in(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _title(readings: Readings, place: int, test: int) -> str:
    wells, pumping = readings.wells, readings.pumping
    if place >= len(wells.names):
        return f"({', '.join(f'{x:.8g}' for x in readings.points[place])})"
    pumped = pumping.well[pumping.test == pumping.tests[test]] if test != NONE else ()
    return str(wells.names[place]) + " (pumped)" * (wells.names[place] in pumped)


def _graphs(data: Observations, band: Any, times: Array, series: Mapping[str, Any]) -> Any:
    columns = min(len(series), 3 if len(series) in (5, 6, 9) else 4)
    figure, axes = grid(len(series), columns, min(10 / columns, 5), 2.0 + 1.2 * (columns < 3))
    for ax, (title, rows) in zip(axes, series.items(), strict=True):
        t = times[rows]
        ax.fill_between(t, band.low[rows], band.high[rows], color=COLORS[5], alpha=0.4, lw=0)
        ax.plot(t, band.median[rows], color=COLORS[0], lw=1.2)
        ax.plot(t, data.values[rows], ".", color="black", ms=3.5)
        ax.set(title=title[:40], xscale="log")
        label_logarithms(ax.xaxis)
        if t[-1] > 10 * t[0]:  # the graphs are too narrow for more labels
            ax.locator_params("x", subs=(1.0,), numticks=5)
    figure.supylabel(_in(data.quantity, data.unit), size="medium")
    return figure
