"""Cells as plain arrays, on their way from Gmsh and back."""

from typing import Any, NamedTuple

import numpy as np

from fespde import Array

from .network import Rows

GMSH_TYPES = {2: 1, 3: 2, 4: 4}  # of a simplex, by its number of vertices
_FIRST_GROUP = 900_000_001  # a group goes by its number too, which no user's name should be


class Cells(NamedTuple):
    """Simplices as rows of point numbers: all of them, named facets, and named cells."""

    points: Array
    cells: Rows
    facets: dict[str, Rows]
    regions: dict[str, Rows]

    def hand_to(self, gmsh: Any) -> None:
        """In place of what it holds."""
        gmsh.clear()
        model, d = gmsh.model, self.points.shape[1]
        coordinates = np.pad(self.points, [(0, 0), (0, 3 - d)]).ravel()
        whole, tags = model.addDiscreteEntity(d), np.arange(len(self.points)) + 1
        model.mesh.addNodes(d, whole, tags, coordinates)
        model.mesh.addElementsByType(whole, GMSH_TYPES[d + 1], [], self.cells.ravel() + 1)
        groups = [*self.facets.items(), *self.regions.items()]
        for number, (name, rows) in enumerate(groups, _FIRST_GROUP):
            entity = model.addDiscreteEntity(dimension := rows.shape[1] - 1)
            model.mesh.addElementsByType(entity, GMSH_TYPES[dimension + 1], [], rows.ravel() + 1)
            model.addPhysicalGroup(dimension, [entity], number, name)
