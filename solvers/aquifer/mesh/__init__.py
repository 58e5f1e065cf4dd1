"""The mesh that an aquifer gets if it is given none."""

from .around import mesh_around_wells, mesh_for

__all__ = ["mesh_around_wells", "mesh_for"]
