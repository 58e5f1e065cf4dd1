"""Fields as one VTU file, which ParaView opens."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

import meshio
import numpy as np

from ...atomic import replacing
from ...fem.space import FieldSpace
from ...linalg.parallel import Array, on_root
from .node_table import NodeTable, checked_fields


def write_vtu(space: FieldSpace, fields: Mapping[str, Array], path: str | Path) -> None:
    """Write named fields, on second-order cells if the field or the geometry is. Collective."""
    fields = checked_fields(space, fields)
    if space.degree < np.max(space.mesh.domain.ufl_coordinate_element().degree()):
        curved = FieldSpace(space.mesh, 2)
        fields = {name: curved.interpolate(space.function(x)) for name, x in fields.items()}
        space = curved
    table = NodeTable(space)
    # meshio puts names into its XML as they are.
    columns = {
        escape(name).encode("ascii", "xmlcharrefreplace").decode(): table.gather(field)
        for name, field in fields.items()
    }

    def write() -> None:
        points = np.pad(table.points, ((0, 0), (0, 3 - space.mesh.dimension)))
        grid = meshio.Mesh(points, [(table.cell_type, table.cells)], point_data=columns)
        with replacing(Path(path)) as draft:
            meshio.vtu.write(draft, grid, compression=None)

    on_root(space.comm, write)
