"""What each format's specification allows."""

from itertools import pairwise

import h5py
import numpy as np
import pytest
from firedrake import dx

from fem.spellings import CELLS, POINTS, netcdf, text
from fem.test_mesh import measure
from fespde import InputError, read_mesh
from fespde.fem.mesh_data import HEXAHEDRON
from fespde.fem.readers.formats import companions, read_mesh_data

# Three unit squares in a row.
NODES = "*NODE\n" + "".join(f"{n + 1}, {n % 4}., {n // 4}.\n" for n in range(8))
STRIP = NODES + "*ELEMENT, TYPE=DC2D4\n1, 1, 2, 6, 5\n** clay\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


@pytest.fixture
def read(tmp_path):
    def read(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        data, notes = read_mesh_data(tmp_path / name)
        return data, " ".join(notes)

    return read


def bounds(data):
    return np.round([data.points.min(axis=0), data.points.max(axis=0)], 6).T.tolist()


def middles(data):
    return {
        name: sorted(data.points[f].mean(axis=1).tolist()) for name, f in data.boundaries.items()
    }


def regions(data):
    """By the x of their cells."""
    x = data.points[data.cells, 0].mean(axis=1)
    return {name: sorted(x[cells].round(6).tolist()) for name, cells in data.regions.items()}


def volume(data):
    corners = data.points[data.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / (2, 6)[data.cell_type == "tetra"]


def assembly(*placements, part=STRIP, rest=""):
    instances = "".join(
        f"*Instance, name=P-{i}, part=P\n{placement}\n*End Instance\n"
        for i, placement in enumerate(placements, 1)
    )
    return f"*Part, name=P\n{part}*End Part\n*Assembly, name=A\n{instances}{rest}*End Assembly\n"


def test_abaqus_comments_and_sets_of_sets(read):
    sets = "*ELSET, ELSET=A\n1\n*ELSET, ELSET=B\n2\n*ELSET, ELSET=BOTH\nA, b\n"
    sets += "*ELSET, ELSET=ODD, GENERATE\n1, 999999999, 2\n*NSET, NSET=RIM, ELSET=A\n"
    data, _ = read("a.inp", STRIP + sets + "*ELEMENT, TYPE=MASS, ELSET=M\n9, 1\n")
    assert (len(data.cells), bounds(data)) == (3, [[0, 3], [0, 1]])
    assert regions(data) == {"A": [0.5], "B": [1.5], "BOTH": [0.5, 1.5], "ODD": [0.5, 2.5]}
    assert middles(data) == {"RIM": [[0, 0.5], [0.5, 0], [0.5, 1]]}


@pytest.mark.parametrize(
    ("second", "extent"),
    [
        ("0.5, 1., 0.", [[0.5, 3.5], [0, 2]]),
        # Moved first, and then turned about (0.5, 0) by a right angle as Abaqus/CAE rounds it.
        ("0.5, 0, 0\n0.5, 0, 0, 0.5, 0, 1, 89.9999990194245", [[-0.5, 3.5], [0, 3]]),
    ],
)
def test_abaqus_instances_are_placed_and_joined(read, second, extent):
    part, rest = STRIP + "*Elset, elset=clay\n3\n", "*Elset, elset=one, instance=P-1\nclay, 1\n"
    data, notes = read("a.inp", assembly("0.5, 0., 0.", second, part=part, rest=rest))
    assert (len(data.cells), bounds(data), data.pieces.max()) == (6, extent, 0)
    assert {name: len(cells) for name, cells in data.regions.items()} == {
        "clay": 2, "P-1.clay": 1, "P-2.clay": 1, "one": 2
    }  # fmt: skip
    assert regions(data)["one"] == [1, 3]
    assert "joined" in notes


def test_abaqus_surfaces_and_the_twin_sets_of_an_edge(read):
    sets = "*Nset, nset=west, gen\n1, 5, 4\n*Elset, elset=west\n1\n"
    sets += "*Nset, nset=end\n3, 4, 7, 8\n*Surface, name=top\nend, S3\n2, s3\n"
    sets += "*Surface, type=ELEMENT, name=free\nend,\n*Elset, elset=end\n3\n"
    found = middles(read("a.inp", STRIP.replace("*NODE", "*NODE, NSET=all") + sets)[0])
    assert (found["west"], found["top"]) == ([[0, 0.5]], [[1.5, 1], [2.5, 1]])
    assert found["free"] == [[2.5, 0], [2.5, 1], [3, 0.5]]
    assert found.keys() == {"west", "top", "free", "all", "xmin", "xmax", "ymin", "ymax"}


@pytest.mark.parametrize(
    ("element", "nodes", "normals"),
    [
        ("C3D8", range(8), "z0 z1 y0 x1 y1 x0"),
        ("C3D4", [0, 1, 3, 4], "z0 y0 - x0"),
        ("C3D6", [0, 1, 3, 4, 5, 7], "z0 z1 y0 - x0"),
        ("C3D8", [0, 1, 3, 3, 4, 5, 7, 7], "z0 z1 y0 - - x0"),
    ],
)
def test_abaqus_faces_of_solids(read, element, nodes, normals):
    sides = {f"S{i}": plane for i, plane in enumerate(normals.split(), 1) if plane != "-"}
    content = "*Node\n" + "".join(
        f"{n + 1},{x},{y},{z}\n" for n, (x, y, z) in enumerate(HEXAHEDRON.vertices)
    )
    content += f"*Element, type={element}\n1, {', '.join(str(n + 1) for n in nodes)}\n"
    data, _ = read("a.inp", content + "".join(f"*Surface, name={s}\n1, {s}\n" for s in sides))
    for side, (axis, value) in sides.items():
        assert (data.points[data.boundaries[side], "xyz".index(axis)] == int(value)).all()


def test_abaqus_includes_and_coordinate_systems(read, tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/nodes.inp").write_text("2, 2, 0\n3, 2, 90\n")
    (tmp_path / "mesh/cells.inp").write_text("*Element, type=CPE3\n1, 1, 2, 3\n")
    content = "*System\n5, 5, 0, 5, 6, 0\n*Node\n1, 0\n*Node, system=C, input=mesh/nodes.inp\n"
    data, _ = read("a.inp", content + "*Include, input=mesh\\cells.inp\n")
    np.testing.assert_allclose(data.points, [[5, 5], [5, 7], [3, 5]])
    assert [path.name for path in companions(tmp_path / "a.inp")] == ["nodes.inp", "cells.inp"]


def gmsh_strip(names, tags):
    nodes = "".join(f"{n + 1} {n % 4} {n // 4} 0\n" for n in range(8))
    cells = "".join(f"{n} 3 1 {t} {n} {n + 1} {n + 5} {n + 4}\n" for n, t in enumerate(tags, 1))
    listed = "".join(f'2 {tag} "{name}"\n' for tag, name in names.items())
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(names)}\n{listed}"
        f"$EndPhysicalNames\n$Nodes\n8\n{nodes}$EndNodes\n$Elements\n3\n{cells}$EndElements\n"
    )


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ({2: "1", 3: "2", 4: "3"}, {"1": [0.5], "2": [1.5], "3": [2.5]}),
        ({2: "3", 4: 'a "b" $c'}, {"3": [0.5], "group_3": [1.5], 'a "b" $c': [2.5], "4": [2.5]}),
        ({2: "a", 3: "a"}, {"a": [0.5, 1.5], "2": [0.5], "3": [1.5], "4": [2.5]}),
    ],
)
def test_gmsh_names_and_numbers_stay_apart(read, names, expected):
    assert regions(read("a.msh", gmsh_strip(names, [2, 3, 4]))[0]) == expected


def test_gmsh_with_the_mesh_listed_for_each_view(read):
    data, notes = read("a.msh", 2 * gmsh_strip({2: "a"}, [2, 2, 0]).replace('2 2 "a"', '2 "a"'))
    assert (len(data.points), len(data.cells), regions(data)["a"], notes) == (8, 3, [0.5, 1.5], "")


def test_numerals_name_regions_of_the_mesh(tmp_path):
    (tmp_path / "a.msh").write_text(gmsh_strip({2: "1", 3: "2", 4: "20240101120000"}, [2, 3, 4]))
    with pytest.warns(UserWarning, match="'2' is the name of one region and the number of another"):
        mesh = read_mesh(tmp_path / "a.msh")
    assert [measure(mesh, dx, mesh.region(n)) for n in mesh.regions] == pytest.approx([1, 1, 1])


def test_gmsh_partitions_and_an_entity_in_two_groups(read):
    content = (
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 1 2 0\n"
        "9 2 1 2 1 2 0 0 0 1 1 0 1 5 0\n"
        "2 2 1 1 1 0 0 0 1 1 0 2 5 6 0\n3 2 1 1 2 0 0 0 1 1 0 1 5 0\n"
        f"$EndPartitionedEntities\n$Nodes\n1 4 1 4\n2 2 0 4\n1 2 3 4\n{text(SQUARE)}\n$EndNodes\n"
        "$Elements\n3 3 1 3\n1 9 1 1\n1 1 3\n2 2 2 1\n2 1 2 3\n2 3 2 1\n3 1 3 4\n$EndElements\n"
    )
    data, _ = read("a.msh", content)
    assert (data.regions["5"].tolist(), data.regions["6"].tolist()) == ([0, 1], [0])
    assert not data.boundaries
    with pytest.raises(InputError, match="one of 2 partitions"):
        read("a.msh", content.replace("2 3 2 1\n3 1 3 4\n", "2 3 2 0\n"))


def exodus_square(sides, coordinates=3):
    """The sides of the south (10), the east (20) and the west (30). Node set 1 is the north."""
    arrays = {"coord": SQUARE.T[:coordinates], "eb_prop1": [1], "connect1": [[1, 2, 3], [1, 3, 4]]}
    arrays |= {"ss_prop1": [10, 20, 30], "ns_prop1": [1], "node_ns1": [3, 4]}
    for i, (element, side) in enumerate(zip((1, 1, 2), sides, strict=True), 1):
        arrays |= {f"elem_ss{i}": [element], f"side_ss{i}": [side]}
    return arrays


@pytest.mark.parametrize(
    ("element", "sides", "coordinates"),
    [
        ("TRI3", (3, 4, 5), 3),
        ("trishell3", (3, 4, 5), 3),
        ("SHELL3", (3, 4, 5), 3),
        ("TRIANGLE", (1, 2, 3), 2),
        ("TRI3", (1, 2, 3), 3),  # libMesh
    ],
)
def test_exodus_sides_of_triangles(read, element, sides, coordinates):
    data, notes = read("a.e", netcdf(exodus_square(sides, coordinates), [element]))
    assert middles(data) == {"10": [[0.5, 0]], "20": [[1, 0.5]], "30": [[0, 0.5]], "1": [[0.5, 1]]}
    assert ("libMesh" in notes) == (sides[0] == 1 and coordinates == 3)


def test_exodus_in_hdf5_with_one_number_for_three_groups(tmp_path):
    arrays = exodus_square((3, 4, 5)) | {"ss_prop1": [2, 20, 30], "ns_prop1": [2]}
    with h5py.File(tmp_path / "a.g", "w") as file:
        file.update(arrays | {"eb_prop1": [1, 5, 2], "connect3": [[2, 3]]})  # block 5 is empty
        file["connect1"].attrs["elem_type"], file["connect3"].attrs["elem_type"] = "TRI", "BAR2"
    found = middles(read_mesh_data(tmp_path / "a.g")[0])
    assert [found[name] for name in ("2", "block_2", "nodeset_2")] == [
        [[0.5, 0]],
        [[1, 0.5]],
        [[0.5, 1]],
    ]


def legacy(dataset):
    return f"# vtk DataFile Version 3.0\ngrid\nASCII\nDATASET {dataset}\n"


def unstructured(points, cells, number):
    entries = [n for cell in cells for n in (len(cell), *cell)]
    return legacy(
        f"UNSTRUCTURED_GRID\nPOINTS {len(points)} double\n{text(points)}\nCELLS {len(cells)} "
        f"{len(entries)}\n{text(entries)}\nCELL_TYPES {len(cells)}\n{text([number] * len(cells))}"
    )


def xml(kind, attributes, piece, **sections):
    def arrays(named):
        return "".join(
            f'<DataArray Name="{k}" type="Float64">{text(v)}</DataArray>' for k, v in named.items()
        )

    body = "".join(f"<{name}>{arrays(named)}</{name}>" for name, named in sections.items())
    dataset = f"<{kind} {attributes}><Piece {piece}>{body}</Piece></{kind}>"
    return f'<VTKFile type="{kind}">{dataset}</VTKFile>'


AXES = {"X": [0, 1, 2, 3.5], "Y": [-1.5, 1], "Z": [0, 0.25]}
EXTENT = 'Extent="2 5 0 1 0 1"'


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.vtk", legacy(f"STRUCTURED_GRID\nDIMENSIONS 4 2 2\nPOINTS 16 float {text(POINTS)}")),
        (
            "a.vtk",
            legacy("RECTILINEAR_GRID\nDIMENSIONS 4 2 2")
            + "".join(f"{k}_COORDINATES {len(v)} float\n{text(v)}\n" for k, v in AXES.items()),
        ),
        ("a.vts", xml("StructuredGrid", "", EXTENT, Points={"x": POINTS})),
        ("a.vtr", xml("RectilinearGrid", "", EXTENT, Coordinates=AXES)),
    ],
)
def test_vtk_structured_grids(read, name, content):
    data, _ = read(name, content)
    assert np.array_equal(data.points, POINTS)
    assert np.array_equal(data.cells, CELLS)


def test_vtk_images_in_pieces_with_a_turn_and_a_blanked_cell(read, tmp_path):
    frame = 'Origin="10 0 0" Spacing="2 1 1" Direction="0 -1 0 1 0 0 0 0 1"'
    for name, extent, ghosts in ("a", "1 3", [0, 0]), ("b", "3 5", [0, 32]):
        piece = xml(
            "ImageData", frame, f'Extent="{extent} 0 1 0 0"', CellData={"vtkGhostType": ghosts}
        )
        (tmp_path / f"{name}.vti").write_text(piece)
    data, _ = read("a.pvti", '<VTKFile><Piece Source="a.vti"/><Piece Source="b.vti"/></VTKFile>')
    assert (data.cell_type, len(data.points), bounds(data)) == ("quad", 8, [[9, 10], [2, 8]])


def prisms(polygons, levels):
    """As FloPy exports a grid: polyhedra, each with points of its own."""
    points, cells = [], []
    for top, bottom in pairwise(levels):
        for polygon in polygons:
            n, ring = len(polygon), len(points) + np.arange(len(polygon))
            points += [(*xy, z) for z in (top, bottom) for xy in polygon]
            walls = [[ring[i], ring[i - 1], ring[i - 1] + n, ring[i] + n] for i in range(n)]
            cells.append([n + 2, *(v for f in (ring, ring + n, *walls) for v in (len(f), *f))])
    return np.array(points, dtype=float), cells


def test_flopy_boxes_become_hexahedra(read):
    boxes = [100 * (SQUARE[::-1, :2] + [i, j]) for j in range(5) for i in range(10)]
    data, _ = read("a.vtk", unstructured(*prisms(boxes, [10, 5, 5, 0]), 42))  # one layer is flat
    assert (data.cell_type, len(data.cells), len(data.points)) == ("hexahedron", 100, 198)
    assert bounds(data) == [[0, 1000], [0, 500], [0, 10]]


# A pentagon with a straight corner beside two squares, as in a quadtree, and a triangle.
POLYGONS = [
    [(0, 0), (2, 0), (2, 1), (2, 2), (0, 2)],
    [(2, 0), (3, 0), (3, 1), (2, 1), (2, 0)],
    [(2, 1), (3, 1), (3, 2), (2, 2)],
    [(3, 0), (4, 0), (3, 1)],
]


@pytest.mark.parametrize("version", ["legacy", "1.0", "2.3"])
def test_general_polyhedra_become_matching_tetrahedra(read, version):
    points, cells = prisms(POLYGONS, [2, 1, 0])
    tags, faces = [1, 2, 2, 2] * 2, []
    for rest in (list(cell[1:]) for cell in cells):
        while rest:
            faces.append(rest[1 : rest[0] + 1])
            rest = rest[rest[0] + 1 :]
    arrays = {"connectivity": range(8), "offsets": range(1, 9), "types": [42] * 8}
    if version == "1.0":
        arrays |= {"faces": np.hstack(cells), "faceoffsets": np.cumsum(list(map(len, cells)))}
    else:
        arrays["face_connectivity"] = np.hstack(faces[::-1])
        arrays["face_offsets"] = np.cumsum(list(map(len, faces[::-1])))
        arrays["polyhedron_to_faces"] = np.arange(len(faces))[::-1]
        arrays["polyhedron_offsets"] = np.cumsum([cell[0] for cell in cells])
    counts = f'NumberOfPoints="{len(points)}" NumberOfCells="8"'
    content = xml(
        "UnstructuredGrid", "", counts, Points={"x": points}, Cells=arrays, CellData={"zone": tags}
    )
    if version == "legacy":
        content = unstructured(points, cells, 42) + f"CELL_DATA 8\nSCALARS zone int\n{text(tags)}"
    data, _ = read("a.vtk", content)
    assert (volume(data), data.pieces.max()) == (pytest.approx(13), 0)
    assert max(regions(data)["1"]) < 2 < min(regions(data)["2"])


def test_polygons_become_matching_triangles(read):
    points, cells = np.unique(np.vstack(POLYGONS), axis=0, return_inverse=True)
    cells = np.split(cells, np.cumsum(list(map(len, POLYGONS)))[:-1])
    data, _ = read("a.vtk", unstructured(np.pad(points, [(0, 0), (0, 1)]), cells, 7))
    assert (volume(data), len(data.exterior_facets)) == (pytest.approx(6.5), 8)


@pytest.mark.parametrize(
    ("name", "content", "feature"),
    [
        ("a.inp", STRIP + "*NGEN\n1, 4\n", r"\*NGEN"),
        ("a.inp", STRIP.replace("DC2D4", "CINPE4"), "type CINPE4"),
        ("a.inp", STRIP.replace("3., 1.", "<width>, 1."), "PARAMETER <width>"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
        ("a.inp", "*Include, input=b.inp\n", "b.inp: no such file"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "version 1"),
        ("a.msh", gmsh_strip({}, [1, 1, 1]).replace("1 3 1 1", "1 20 1 1"), "type 20"),
        ("a.e", b"CDF\x05\0\0", "CDF-5"),
        ("a.e", netcdf(exodus_square((3, 4, 5)), ["SUPERELEMENT"]), "SUPERELEMENT"),
        ("a.vtk", unstructured(POINTS, [range(10)], 69), "type 69 with 10 nodes"),
        ("a.vtk", legacy("STRUCTURED_POINTS\nDIMENSIONS 9999 9999 9999"), "the limit"),
        ("a.vtu", '<VTKFile type="vtkMultiBlockDataSet"/>', "vtkMultiBlockDataSet"),
        ("a.mesh", "MeshVersionFormatted 2\nTrianglesP2\n0\nEnd\n", "TrianglesP2"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_feature_that_cannot_be_used_is_named(read, name, content, feature):
    with pytest.raises(InputError, match=feature) as caught:
        read(name, content)
    assert "damaged" not in str(caught.value)
