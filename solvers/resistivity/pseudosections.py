"""The readings and their misfit, drawn under the line at the depths that they see."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fespde import Array
from fespde.figures import Picture, grid, label_logarithms

from .geometry import SIGNS, Quads, pair_distances

COLORMAP = "turbo"  # it has no pale colour to mistake for fading


def median_depths(electrodes: Array, abmn: Quads) -> Array:
    """The depth above which uniform ground gives half of each reading.

    A pair at the distance r owes 1 / √(r² + 4z²) of its 1 / r to the ground below z.
    """
    distances = pair_distances(electrodes, abmn)
    low, high = np.zeros(len(abmn)), 2 * np.where(np.isinf(distances), 0, distances).max(axis=1)
    whole = 1 / distances @ SIGNS
    for _ in range(30):
        z = (low + high) / 2
        deeper = np.abs(1 / np.hypot(distances, 2 * z[:, None]) @ SIGNS) > np.abs(whole) / 2
        low, high = np.where(deeper, z, low), np.where(deeper, high, z)
    return low


def pseudosections(
    name: str, measured: Array, predicted: Array, electrodes: Array, abmn: Quads, line: bool
) -> Picture:
    """Of apparent resistivities. What is no `line` is drawn dipole against dipole."""
    with np.errstate(all="ignore"):
        misfit = 100 * (measured / predicted - 1)
    measured, fitted = (np.where(np.isfinite(x), np.abs(x), np.nan) for x in (measured, predicted))
    if line:
        along = np.r_[np.nan, electrodes[:, 0]][abmn]
        x = np.nanmean(along.reshape(-1, 2, 2), axis=2).mean(axis=1)
        y, labels = median_depths(electrodes, abmn), ("x (m)", "pseudo-depth (m)")
        figure, axes = grid(3, 1, 10, 2.3)
        where = "at its array's middle and its median depth of investigation"
    else:
        x, y = (
            np.unique(pair, axis=0, return_inverse=True)[1].ravel().astype(float) + 1
            for pair in (abmn[:, :2], abmn[:, 2:])
        )
        labels = "current dipole", "potential dipole"
        figure, axes = grid(3, 3, 10 / 3, 3.1)
        where = "by its two dipoles, in order of their electrodes"
    low, high = np.nanquantile(measured[measured > 0], [0.005, 0.995])
    scale = LogNorm(low / 1.01, high * 1.01)
    reach = max(float(np.nanquantile(np.abs(misfit), 0.98)), 0.1)
    panels = {
        "Measured ρa (Ω m)": (measured, scale, COLORMAP),
        "Predicted ρa (Ω m)": (fitted, scale, COLORMAP),
        "Misfit (%)": (misfit, Normalize(-reach, reach), "RdBu_r"),
    }
    order = np.argsort(np.abs(misfit))  # where readings share a place, the worst shows
    area = float(np.clip((30_000 if line else 9_000) / len(x), 2, 70))
    for ax, (title, (values, norm, colormap)) in zip(axes, panels.items(), strict=True):
        dots = ax.scatter(
            x[order], y[order], area, values[order], marker="s", norm=norm, cmap=colormap, lw=0
        )
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1], facecolor="0.88")
        if line:
            ax.set(xlim=(electrodes[:, 0].min(), electrodes[:, 0].max()), ylim=(1.08 * y.max(), 0))
        _colorbar(ax, dots, 0.015 if line else 0.05)
    caption = (
        f"{name}: each reading's apparent resistivity ρa, corrected for the shape of the ground,"
        f" drawn {where}. The misfit is measured over predicted, less 1: its median size is"
        f" {np.nanmedian(np.abs(misfit)):.2g}%. A streak of it points to one bad electrode."
    )
    return Picture(figure, caption, "fit")


def _colorbar(ax: Axes, dots: Any, width: float) -> None:
    bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1 + width, 0, width, 1)))
    if isinstance(dots.norm, LogNorm):
        label_logarithms(bar.ax.yaxis)
