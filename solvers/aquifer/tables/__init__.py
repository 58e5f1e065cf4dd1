"""The tables of a pumping test, as they come from the field."""

from .prepared import prepared
from .readings import read
from .units import Units

__all__ = ["Units", "prepared", "read"]
