"""The report's own drawing tools, for a model's method `figures`."""

from .files.report.pictures import (
    COLORS,
    Panel,
    Picture,
    field_figure,
    grid,
    house_style,
    label_logarithms,
)
from .files.report.raster import Raster

__all__ = [
    "COLORS",
    "Panel",
    "Picture",
    "Raster",
    "field_figure",
    "grid",
    "house_style",
    "label_logarithms",
]
