"""Pieces of a mesh that touch without matching, overlap or float."""

import numpy as np
import pytest
from firedrake import DirichletBC, dot, dx, exp, grad

import fespde
from fem.test_mesh_files import written
from fespde import InputError
from fespde.cli.main import main
from fespde.fem.readers.formats import read_mesh_data
from fespde.solvers import Darcy, Diffusion, Direct

UNIT = [0, 1]


def grid(extent, cells, cell="triangle"):
    shape = fespde.rectangle if len(extent) == 2 else fespde.box
    data = shape(extent, cells, cell=cell).data
    return data.points, data.cells, data.cell_type


def saved(folder, *pieces, move=lambda x: x, **groups):
    starts = np.cumsum([0, *(len(points) for points, _, _ in pieces)])
    blocks = [(kind, cells + s) for (_, cells, kind), s in zip(pieces, starts, strict=False)]
    points = move(np.vstack([points for points, _, _ in pieces]))
    return written(folder / "mesh.vtu", points, blocks, **groups)


def to_the_field(x):
    """Kilometres wide and metres thick, turned, warped, and in UTM coordinates."""
    x = x * [1000, 1000, 1][: x.shape[1]]
    x[:, 2:] += 1e-5 * x[:, :1] * x[:, 1:2]
    x[:, :2] = x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]] + [5e5, 5e6]
    return x


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_pieces_must_match_where_they_touch(tmp_path, cell):
    more = [UNIT] * cell.endswith("hedron")
    left = grid([UNIT, UNIT, *more], 2, cell)

    def read(x, y, cells, **options):
        return read_mesh_data(saved(tmp_path, left, grid([x, y, *more], cells, cell), **options))

    for x, cells in ([1, 2], 3), ([1, 2], 4), ([1.00001, 2], 3), ([1.0001, 2], 2):
        with pytest.raises(InputError, match=r"two of its pieces .* without matching.* x.* 1\b"):
            read(x, UNIT, cells)
        with pytest.raises(InputError, match="without matching"):
            read(x, UNIT, cells, move=to_the_field)
    with pytest.raises(InputError, match="without matching"):
        read([1, 2], [0.95, 2], 2)  # along a small part of one facet
    for x, y in ([0.6, 2], UNIT), ([0.3, 0.4], [0.3, 0.4]), (UNIT, UNIT):
        with pytest.raises(InputError, match="overlap"):
            read(x, y, 3)
    data, notes = read([1 + 1e-9, 2], UNIT, 2, move=to_the_field)
    assert (data.pieces.max(), len(notes)) == (0, 1)
    for x, y in ([1.01, 2], UNIT), ([1, 2], [1, 2]):  # a narrow gap, and a common corner
        assert "2 unconnected pieces, between which" in read(x, y, 3)[1][-1]


def test_two_polygons_on_one_circle_do_not_match(tmp_path):
    def ring(radii, count):
        points, cells, kind = grid([radii, [0, np.pi]], [1, count], "quadrilateral")
        r, angle = points.T
        return np.column_stack([r * np.cos(angle), r * np.sin(angle)]), cells, kind

    for inner, outer in (4, 8), (8, 4), (5, 7):
        with pytest.raises(InputError, match="without matching"):
            read_mesh_data(saved(tmp_path, ring([1, 2], inner), ring([2, 3], outer)))


def test_a_hanging_node_within_one_piece(tmp_path):
    points = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [1, 1], [1, -1], [3, 1]], dtype=float)
    cells = np.array([[0, 2, 3], [0, 1, 4], [1, 2, 4]])
    with pytest.raises(InputError, match="without matching, at 3 facets with x from 0 to 2"):
        read_mesh_data(saved(tmp_path, (points, cells, "triangle")))
    # An outer ring of cells makes it one piece.
    points = np.vstack([points, [[3, 3], [1, 3]]])
    cells = np.vstack([cells, [[1, 6, 2], [6, 7, 2], [7, 8, 2], [8, 3, 2]]])
    with pytest.raises(InputError, match="some of its cells touch without matching"):
        read_mesh_data(saved(tmp_path, (points, cells, "triangle")))


def test_a_slit_stays_open(tmp_path):
    points, cells, kind = grid([[0, 4], [0, 2]], [4, 2])
    above = points[cells, 1].mean(axis=1, keepdims=True) > 1
    for node in 5, 6:  # (0, 1) and (1, 1)
        cells = np.where(above & (cells == node), len(points), cells)
        points = np.vstack([points, points[node]])
    data, (note,) = read_mesh_data(saved(tmp_path, (points, cells, kind)))
    assert len(data.exterior_facets) == 12 + 4
    assert "slit at 4 facets with x from 0 to 2, y = 1" in note
    # Sides that differ may be a mistake, unless the file names them.
    points[16, 0] = 0.7
    with pytest.raises(InputError, match="If a slit is meant"):
        read_mesh_data(saved(tmp_path, (points, cells, kind)))
    sides = points[:0], np.array([[5, 6], [6, 7], [15, 16], [16, 7]]) - len(points), "line"
    tags = {"tags": [np.ones(len(cells), int), np.full(4, 2)]}
    data, _ = read_mesh_data(saved(tmp_path, (points, cells, kind), sides, cell_data=tags))
    assert len(data.boundaries["2"]) == 4


def with_an_island(folder):
    return saved(folder, grid([[0, 1000], [0, 500]], 3), grid([[300, 600], [700, 900]], 2))


def refusal_and_flux(path):
    shore = {"shore": {"y": 900}}
    space = fespde.FieldSpace(fespde.read_mesh(path, shore))
    Direct(space, [fespde.Observations([[400, 800]], [1.0])])
    messages = []
    for model, pressure in (Darcy, {"xmin": 52, "xmax": 40}), (Diffusion, {}):
        with pytest.raises(InputError) as caught:
            model(space, pressure=pressure)
        messages.append(str(caught.value))
    model = Diffusion(space, pressure={"xmin": 52, "xmax": 40, "shore": 45}, degree=1)
    return messages, model.flux(0.0, "xmax")


@pytest.mark.filterwarnings("ignore:.*unconnected pieces")
@pytest.mark.parametrize("ranks", [1, 2])
def test_each_piece_needs_a_pressure(tmp_path, on_ranks, ranks):
    path = with_an_island(tmp_path)
    messages, flux = on_ranks(2, refusal_and_flux, path) if ranks > 1 else refusal_and_flux(path)
    assert "x from 300 to 600, y from 700 to 900 has no boundary with a pressure." in messages[0]
    assert "nor have 1 more" in messages[1]
    assert flux == pytest.approx(6.0)


@pytest.mark.filterwarnings("ignore:.*unconnected pieces")
def test_a_users_equation_floats_unless_it_fixes_the_state_itself(tmp_path):
    space = fespde.FieldSpace(fespde.read_mesh(with_an_island(tmp_path)))
    V = space.function_space
    bc = DirichletBC(V, 2.0, space.mesh.boundary("xmin"))

    def flow(u, v, x):
        return exp(x) * dot(grad(u), grad(v)) * dx

    with pytest.raises(InputError, match=r"x from 300 to 600.* Dirichlet condition"):
        fespde.PDE(space, [], V, flow, bc)
    leaky = fespde.PDE(space, [], V, lambda u, v, x: flow(u, v, x) + (u - 2) * v * dx, bc)
    np.testing.assert_allclose(leaky.solve(0.0).dat.data_ro, 2.0)


def test_intervals_in_pieces(tmp_path):
    def read(start):
        line = np.array([[0.0], [1], [2]]), np.array([[0, 1], [2, 1]]), "line"
        return read_mesh_data(saved(tmp_path, line, (line[0] + start, *line[1:])))[0]

    assert (read(2).pieces.max(), read(3).pieces.max()) == (0, 1)
    with pytest.raises(InputError, match="overlap"):
        read(1.2)


def test_check_ends_with_status_2_and_says_where(tmp_path, capsys):
    (tmp_path / "wells.csv").write_text("x,y,value\n100,120,50.8\n250,380,49\n900,400,41.2\n")
    (problem := tmp_path / "problem.toml").write_text(
        '[mesh]\nfile = "mesh.vtu"\n[model]\ntype = "darcy"\npressure = { xmin = 52, xmax = 40 }\n'
        '[[observations]]\nfile = "wells.csv"\nquantity = "pressure"\n'
    )
    with_an_island(tmp_path)
    assert main(["check", str(problem)]) == 2
    assert "x from 300 to 600" in " ".join(capsys.readouterr().err.split())
    saved(tmp_path, grid([[0, 500]] * 2, 3), grid([[500, 1000], [0, 500]], 4))
    assert main(["run", str(problem), "-o", str(tmp_path / "out")]) == 2
    assert "with x = 500, y from 0 to 500" in " ".join(capsys.readouterr().err.split())
