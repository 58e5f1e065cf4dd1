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
    """Write named fields of one space. Collective."""
    write_fields({name: (space, x) for name, x in checked_fields(space, fields).items()}, path)


def write_fields(fields: Mapping[str, tuple[FieldSpace, Array]], path: str | Path) -> None:
    """Fields of one mesh, on second-order cells if one of them or the geometry is. Collective."""
    space = max((own for own, _ in fields.values()), key=lambda own: own.degree)
    if space.degree < (degree := int(np.max(space.mesh.domain.ufl_coordinate_element().degree()))):
        space = FieldSpace(space.mesh, degree)
    table, at_nodes, by_cell = NodeTable(space), {}, {}
    for name, (own, field) in fields.items():
        # meshio puts names into its XML as they are.
        key = escape(name).encode("ascii", "xmlcharrefreplace").decode()
        if not own.degree:
            by_cell[key] = [table.by_cell(own, field)]
        elif own.degree < space.degree:
            at_nodes[key] = table.gather(space.interpolate(own.function(field)))
        else:
            at_nodes[key] = table.gather(field)

    def write() -> None:
        points = np.pad(table.points, ((0, 0), (0, 3 - space.mesh.dimension)))
        grid = meshio.Mesh(points, [(table.cell_type, table.cells)], at_nodes, by_cell)
        with replacing(Path(path)) as draft:
            meshio.vtu.write(draft, grid, compression=None)

    on_root(space.comm, write)
