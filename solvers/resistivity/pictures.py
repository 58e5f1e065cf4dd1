"""What a geophysicist expects to see of a survey: the section, its error bars, pseudosections."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fespde import Array, FieldSpace, Observations, Posterior
from fespde.figures import Panel, Picture, Raster, field_figure

from .defaults import APPARENT, MAIN
from .files.geometry import is_on_ground, is_surface_line
from .geometry import ROLES, Quads
from .pseudosections import COLORMAP, median_depths, pseudosections

# A map is in full colour where the data leave less than this share of the prior's std, and white
# from the second on.
CLEAR, BLANK = 0.6, 0.95
DEEPER, MARGIN, LEVELS = 2.0, 0.25, 6
Window = dict[str, tuple[float, float]]


def quadrupoles(data: Observations) -> Quads | None:
    known = data.size and all(key in data.columns for key in ROLES)
    return np.column_stack([data.columns[key] for key in ROLES]).astype(int) if known else None


def window_of(electrodes: Array, observations: Any, bounds: Array) -> Window:
    """The ground that the survey sees, with any log beside it, within the mesh's `bounds`."""
    logs = [each.points for each in observations if each.points.shape[1] == len(bounds)]
    points = np.vstack([electrodes, *logs])
    low, high = points.min(axis=0), points.max(axis=0)
    extent = np.ptp(electrodes, axis=0).max()
    if is_on_ground(electrodes):
        surveys = [abmn for abmn in map(quadrupoles, observations) if abmn is not None]
        depths = [median_depths(electrodes, abmn).max() for abmn in surveys]
        depth = min(DEEPER * max(depths, default=extent / 6), extent)
        low[-1] = min(low[-1], electrodes[:, -1].min() - depth)
        low[:-1], high = low[:-1] - 0.01 * extent, high + 0.01 * extent
    else:
        low, high = low - MARGIN * extent, high + MARGIN * extent
    low, high = np.maximum(low, bounds[:, 0]), np.minimum(high, bounds[:, 1])
    names = "xz" if len(bounds) == 2 else "xyz"
    return {name: (float(a), float(b)) for name, a, b in zip(names, low, high, strict=True)}


def figures(
    posterior: Posterior,
    electrodes: Array,
    window: Window | None,
    factors: Callable[[Observations], Array],
) -> Iterator[Picture]:
    """`factors` gives a set's geometric factors. Collective."""
    field = posterior if isinstance(posterior.space, FieldSpace) else posterior[MAIN]
    if isinstance(field.space, FieldSpace):
        whole = {
            name: (low, high)
            for name, (low, high) in zip("xyz", field.space.mesh.bounds, strict=False)
        }
        yield from _sections(field, electrodes, window or whole)
    for fit in posterior.fits:
        if (abmn := quadrupoles(fit.observations)) is not None:
            data, line = fit.observations, bool(window) and is_surface_line(electrodes)
            k = np.ones(data.size) if data.quantity == APPARENT else factors(data)
            yield pseudosections(
                data.name, k * data.values, k * fit.predicted, electrodes, abmn, line
            )


def _sections(field: Posterior, electrodes: Array, window: Window) -> Iterator[Picture]:
    windows, solid = {"": window}, len(window) == 3
    if solid:
        top, bottom = electrodes[:, 2].max(), electrodes[:, 2].min()
        if is_on_ground(electrodes):
            bottom += (window["z"][0] - bottom) / DEEPER
        levels = top - (top - bottom) * (np.arange(LEVELS) + 0.5) / LEVELS
        digits = max(0, 2 - int(np.log10(top - bottom or 1)))
        windows |= {f"z = {z:.{digits}f}": window | {"z": (z, z)} for z in levels}
    rasters = {name: Raster(field.space, "m", each) for name, each in windows.items()}
    with np.errstate(all="ignore"):
        opacity = np.nan_to_num((BLANK - field.std / field.prior_std) / (BLANK - CLEAR), nan=1.0)
    medians = {name: each.image(field.mean) for name, each in rasters.items()}
    opacities = {name: each.image(opacity) for name, each in rasters.items()}
    stds = {name: each.image(field.std) for name, each in rasters.items()}
    limits = _limits([*medians.values()], [*opacities.values()])
    for image in medians.values():
        image.values[:] = map(np.exp, image.values)
    has_errors = bool(stds[""].finite.size)
    fading = (
        f" The colours fade where the data leave more than {CLEAR:.0%} of the prior's std, and are"
        f" gone at {BLANK:.0%}."
    )
    marks = " Dots mark the electrodes" + " in a slice, and crosses the others" * solid + "."
    for names in ([""], [*windows][1:])[: 1 + solid]:
        titles = {name: f", {name}" * bool(name) for name in names}
        panels = [
            Panel(
                f"Resistivity (Ω m){title}",
                medians[name],
                limits,
                COLORMAP,
                electrodes,
                "always",
                opacities[name],
            )
            for name, title in titles.items()
        ]
        caption = f"The median resistivity.{fading * has_errors}{marks}"
        yield Picture(_to_scale(field_figure(panels)), caption, "found", MAIN)
        if has_errors:
            most = max(float(stds[name].finite.max(initial=0)) for name in names)
            panels = [
                Panel(f"Std of ln resistivity{title}", stds[name], (0, most), "magma", electrodes)
                for name, title in titles.items()
            ]
            caption = (
                "A std of 0.1 means that the resistivity is known to 10%. With 0.35, its 95%"
                " interval runs from half the median to twice it."
            )
            yield Picture(_to_scale(field_figure(panels)), caption, "sure", MAIN)


def _limits(logarithms: list[Any], opacities: list[Any]) -> tuple[float, float]:
    """In Ω m, of all but the extremes of what is seen."""
    values, seen = (
        np.concatenate([x.ravel() for image in images for x in image.values])
        for images in (logarithms, opacities)
    )
    shown = values[seen > 0.1] if np.any(seen > 0.1) else values[np.isfinite(values)]
    low, high = np.quantile(shown, [0.005, 0.995])
    widen = max(0.2 - (high - low), 0) / 2
    return float(np.exp(low - widen)), float(np.exp(high + widen))


def _to_scale(figure: Figure) -> Figure:
    """A long section is drawn taller than it is, and should say so."""
    for ax in figure.axes:
        true = float(np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()))
        if (factor := (ax.get_box_aspect() or true) / true) > 1.05:
            ax.set_title(f"vertical exaggeration {factor:.2g}", loc="right", size="small")
    return figure
