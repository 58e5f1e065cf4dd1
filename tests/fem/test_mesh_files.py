"""Mesh files as people export them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from firedrake import dx
from scipy.io import netcdf_file

from fem.test_mesh import measure
from fespde import InputError, box, read_mesh, rectangle
from fespde.fem.mesh_data import HEXAHEDRON, QUADRILATERAL

AQUIFER = Path(__file__).parents[2] / "meshes" / "aquifer.msh"


def written(path, points, cells, **data):
    points = np.array(points, dtype=float)
    meshio.write(
        path, meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, **data)
    )
    return path


def corners(mesh, boundary):
    return mesh.data.points[mesh.data.boundaries[boundary]]


@pytest.mark.filterwarnings("ignore:.*were split")
@pytest.mark.parametrize(
    ("name", "volume", "boundaries"),
    [
        ("annulus.msh", 0.7353, "exter inter"),
        ("beams.msh", 0.12, "fixed"),
        ("brick.e", 1, "Sideset_A Sideset_B"),
        ("cube_hex.msh", 1, "xmin xmax ymin ymax zmin zmax"),
        ("cuubat.msh", 2, "boundary"),
        ("cylinder_stokes.msh", 50 - np.pi / 2, "xmin xmax ymin ymax"),
        ("internal.msh", 1, "top bottom left right"),
        ("mixedtriquad.msh", 0.3864, "boundary"),
        ("quadratic_sphere_tet.msh", np.pi / 6, "exterior"),
        ("quadratic_tri.msh", np.pi / 4, "exterior"),
        ("square_binary.msh", 1, "1 2 3 4"),
        ("t11_quad.msh", 2.5 * 1.75, "xmin xmax ymin ymax"),
        ("tagged_gmsh4.msh", 0.55, "tagged test"),
    ],
)
def test_real_files(shared_data, name, volume, boundaries):
    mesh = read_mesh(shared_data / "meshes" / name)
    assert measure(mesh, dx) == pytest.approx(volume, rel=5e-4)
    assert set(mesh.boundaries) == set(boundaries.split())


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".mesh", ".inp"])
def test_formats_with_inverted_cells_unused_nodes_and_a_constant_z(tmp_path, suffix):
    data = rectangle([[5e5, 5e5 + 300], [5e6, 5e6 + 200]], [3, 2]).data
    points = np.column_stack([np.vstack([[0, 0], data.points]), np.full(13, 42.0)])
    cells, west = data.cells + 1, data.boundaries["west"] + 1
    cells[::3] = cells[::3, ::-1]
    groups = {"cell_data": {"tags": [np.full(2, 7), np.repeat([1, 2], 6)]}}
    if suffix == ".inp":
        none = np.empty(0, dtype=int)
        groups = {
            "point_sets": {"7": np.unique(west)},
            "cell_sets": {"2": [none, np.arange(6, 12)]},
        }
    blocks = [("line", west), ("triangle", cells)]
    mesh = read_mesh(written(tmp_path / f"flat{suffix}", points, blocks, **groups))
    assert np.array_equal(mesh.data.points, data.points)
    assert np.array_equal(np.unique(corners(mesh, "7")[..., 0]), [5e5])
    assert measure(mesh, dx, mesh.region(2)) == pytest.approx(30_000)
    vertices = mesh.data.points[mesh.data.cells]
    assert (np.linalg.det(vertices[:, 1:] - vertices[:, :1]) > 0).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_gmsh_file_saved_on_windows(tmp_path, encoding):
    path = tmp_path / "AQUIFER.MSH"
    path.write_text(AQUIFER.read_text().replace("rock", "côte sud"), encoding, newline="\r\n")
    assert set(read_mesh(path).boundaries) == {"west", "east", "côte sud"}


def test_abaqus_sets_named_on_some_element_lines(tmp_path):
    path = tmp_path / "two.inp"
    path.write_text(
        "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,3\n*Element, type=DC2D3\n1,1,2,3\n"
        "*Element, type=DC2D3, elset=clay\n2,1,3,4\n"
    )
    mesh = read_mesh(path)
    assert measure(mesh, dx, mesh.region("clay")) == pytest.approx(1.5)


def test_exodus_node_order_and_side_sets(tmp_path):
    bottom = [(0, 0), (2, 0), (2, 2), (0, 2)]
    ring = [(1, 0), (2, 1), (1, 2), (0, 1)]
    layers = (bottom, 0), (bottom, 2), (ring, 0), (bottom, 1), (ring, 2)
    points = [(x, y, z) for layer, z in layers for x, y in layer]
    arrays = {"connect1": [range(1, 21)], "eb_prop1": [5], "ss_prop1": [9], "elem_ss1": [1]}
    with netcdf_file(tmp_path / "cube.exo", "w") as file:
        for name, values in (arrays | {"side_ss1": [2], "coord": np.transpose(points)}).items():
            axes = [f"{name}{i}" for i in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, "i", axes)[:] = values
        file.variables["connect1"].elem_type = "HEX20"
    mesh = read_mesh(tmp_path / "cube.exo")
    assert measure(mesh, dx, mesh.region(5)) == pytest.approx(8)
    assert (corners(mesh, "9")[..., 0] == 2).all()


@pytest.mark.parametrize(
    ("cell_type", "reference", "count"),
    [("quad8", QUADRILATERAL, 8), ("hexahedron20", HEXAHEDRON, 20)],
)
def test_serendipity_cells_keep_their_curved_sides(tmp_path, cell_type, reference, count):
    x = reference.nodes[:count]
    points, cells = np.unique(np.vstack([x, x + x[1]]), axis=0, return_inverse=True)
    points[:, 1] *= 1 + points[:, 0] ** 2
    mesh = read_mesh(written(tmp_path / "bent.vtu", points, [(cell_type, cells.reshape(2, -1))]))
    assert len(mesh.data.points) == 5 * 3 ** (mesh.dimension - 1)
    assert measure(mesh, dx) == pytest.approx(2 + 8 / 3)


def test_hexahedra_and_wedges_become_matching_tetrahedra(tmp_path):
    data = box([[0, 1]] * 3, 2).data
    shuffle = np.random.default_rng(0).permutation(27)
    cubes, top = shuffle[data.cells], shuffle[data.boundaries["top"]]
    wedges = np.vstack([cubes[::2][:, [0, 1, 2, 4, 5, 6]], cubes[::2][:, [0, 2, 3, 4, 6, 7]]])
    blocks = [("hexahedron", cubes[1::2]), ("wedge", wedges), ("quad", top[1::2])]
    tags = {"tags": [np.full(4, 1), np.full(8, 2), np.full(2, 3)]}
    path = written(tmp_path / "mixed.vtu", data.points[np.argsort(shuffle)], blocks, cell_data=tags)
    with pytest.warns(UserWarning, match="split into 48"):
        mesh = read_mesh(path)
    assert (len(mesh.data.exterior_facets), len(mesh.data.boundaries["3"])) == (48, 4)
    assert measure(mesh, dx, mesh.region(2)) == pytest.approx(0.5)


def test_pieces_that_touch_are_joined(tmp_path):
    points = [[0, 0], [1, 0], [1, 1], [0, 0], [1, 1], [0, 1]]
    with pytest.warns(UserWarning, match="joined at 2"):
        mesh = read_mesh(
            written(tmp_path / "a.vtu", points, [("triangle", [[0, 1, 2], [3, 4, 5]])])
        )
    assert len(mesh.data.exterior_facets) == 4


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([[0, 0], [1, 0], [2, 0], [0, 1]], {"triangle": [[0, 1, 2], [0, 1, 3]]}, "degenerate"),
        ([[0, 0], [1, 0], [0, 1]], {"quad": [[0, 1, 2, 2]]}, "degenerate"),
        ([[0, 0], [2, 0], [0, 1], [1, 2]], {"quad": [[0, 1, 2, 3]]}, "twisted"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], {"triangle": [[0, 1, 2], [0, 1, 3]]}, "folded"),
        (np.eye(3), {"triangle": [[0, 1, 2]]}, "only flat meshes"),
        ([[0, 0], [1, 0], [0, np.nan]], {"triangle": [[0, 1, 2]]}, "not finite"),
        ([[0, 0], [1, 0], [0, 1]], {"triangle": [[0, 1, 3]]}, "not there"),
        ([[0, 0]], {"vertex": [[0]]}, "no cells"),
        (QUADRILATERAL.nodes, {"triangle": [[0, 1, 2]], "quad9": [range(9)]}, "one type"),
    ],
)
def test_unsound_meshes_are_refused(tmp_path, points, cells, message):
    with pytest.raises(InputError, match=f"bad.vtu: .*{message}"):
        read_mesh(written(tmp_path / "bad.vtu", points, cells))


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".mesh", ".vtk"])
def test_a_truncated_file_is_refused_in_one_message(tmp_path, capfd, suffix):
    path, data = tmp_path / f"cut{suffix}", rectangle([[0, 1]] * 2, 9).data
    whole = AQUIFER if suffix == ".msh" else written(path, data.points, {"triangle": data.cells})
    content = whole.read_bytes()
    capfd.readouterr()
    for size in np.linspace(0, len(content) - 20, 12, dtype=int):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"(?i)cut\.\w+: .*export"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")
