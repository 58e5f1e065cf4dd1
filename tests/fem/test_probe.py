"""Point evaluation, against exact functions and Firedrake's own."""

from dataclasses import replace
from pathlib import Path

import firedrake
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, SpatialCoordinate, VectorFunctionSpace
from mpi4py import MPI

from fespde import InputError, Mesh, Probe, box, interval, read_mesh, rectangle, shell
from fespde.fem.probe import OutsideMesh, inside

AQUIFER = Path(__file__).parents[2] / "meshes" / "aquifer.msh"
SQUARE, CUBE = [[0, 1]] * 2, [[0, 1]] * 3


def moved(mesh, move):
    """Only rank 0 has data to move."""
    return Mesh(mesh.data and replace(mesh.data, points=move(mesh.data.points)))


def warp(x):
    """Distort the unit cube's inside."""
    return x + 0.08 * np.sin(np.pi * x) * np.cos(5 * np.roll(x, 1, axis=1))


def located(mesh, points):
    """Where the probe believes the points to be."""
    x = mesh.domain.coordinates
    values = Probe(x.function_space(), points).evaluate(x.dat.data_ro.ravel())
    return values.reshape(-1, mesh.dimension)


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [
        ("triangle", "CR", 1),
        ("triangle", "N1curl", 1),
        ("triangle", "BDM", 1),
        ("quadrilateral", "RTCF", 2),
        ("quadrilateral", "DQ", 1),
        ("tetrahedron", "RT", 1),
    ],
)
def test_random_functions_have_the_values_that_firedrake_finds(cell, family, degree):
    mesh = moved(box(CUBE, 2, cell) if cell == "tetrahedron" else rectangle(SQUARE, 3, cell), warp)
    rng = np.random.default_rng(0)
    u = Function(FunctionSpace(mesh.domain, family, degree))
    u.dat.data[:] = rng.normal(size=u.dat.data.shape)
    # The nodes of a discontinuous space lie inside the cells, and interpolation samples there.
    x, d = SpatialCoordinate(mesh.domain), mesh.dimension
    both = firedrake.as_vector([*x, *(u if u.ufl_shape else [u])])
    broken = "DQ" if cell == "quadrilateral" else "DG"
    samples = Function(VectorFunctionSpace(mesh.domain, broken, 1, dim=len(both))).interpolate(both)
    points, expected = np.hsplit(samples.dat.data_ro, [d])
    values = Probe(u.function_space(), points).evaluate(u.dat.data_ro)
    assert values == pytest.approx(expected.ravel(), abs=1e-11)


def test_a_mixed_space_its_parts_batches_and_the_adjoint():
    domain = rectangle(SQUARE, 3).domain
    W = VectorFunctionSpace(domain, "CG", 2) * FunctionSpace(domain, "DG", 0)
    rng = np.random.default_rng(1)
    points, dofs, split = rng.random((7, 2)), rng.normal(size=(W.dim(), 4)), W.sub(0).dim()
    whole, first, second = (Probe(V, points) for V in (W, W.sub(0), W.sub(1)))
    assert (whole.components, first.components, second.components) == (3, 2, 1)
    values = whole.evaluate(dofs).reshape(7, 3, 4)
    assert values[:, :2].reshape(14, 4) == pytest.approx(first.evaluate(dofs[:split]))
    assert values[:, 2] == pytest.approx(second.evaluate(dofs[split:]))
    weights = rng.normal(size=21)
    assert whole.adjoint(weights) @ dofs == pytest.approx(weights @ whole.evaluate(dofs))


def test_curved_cells_hold_their_nodes_and_the_true_spheres():
    mesh = shell(1)
    assert located(mesh, mesh.data.points) == pytest.approx(mesh.data.points, abs=1e-12)
    rng = np.random.default_rng(2)
    rays = rng.normal(size=(2000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    void, t = np.array([0, 0.1, 0.25]), rng.uniform(0.01, 0.99, (2000, 1))
    within = (1 - t) * (void + 0.3 * rays) + t * rays
    assert located(mesh, within) == pytest.approx(within, abs=1e-12)
    spheres = np.vstack([rays, void + 0.3 * rays])
    assert located(mesh, spheres) == pytest.approx(spheres, abs=3e-3)
    assert not inside(mesh, np.vstack([1.1 * rays, void + 0.2 * rays])).any()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_graded_stretched_and_turned_cells_in_utm_coordinates(cell):
    def move(x):
        return x**4 @ np.array([[8e3, 6e3], [-60, 80]]) + [5e5, 5e6]

    mesh = moved(rectangle(SQUARE, 12, cell), move)
    points = np.vstack([move(np.random.default_rng(3).random((3000, 2))), mesh.data.points])
    assert located(mesh, points) == pytest.approx(points, rel=0, abs=1e-7)


def test_a_point_just_outside_moves_to_the_nearest_one_and_others_are_refused():
    mesh = box(CUBE, 2, "tetrahedron")
    near = np.array([[1.01, 0.3, 0.4], [-0.01, -0.01, 0.7], [1.01, 1.01, 1.01]])
    assert located(mesh, near) == pytest.approx(np.clip(near, 0, 1))
    with pytest.raises(OutsideMesh, match=r"\(1.2, 0.5, 0\).* x from 0 to 1") as caught:
        located(mesh, [[0, 0, 0], [1.2, 0.5, 0], [np.nan, 0, 0]])
    assert caught.value.indices.tolist() == [1, 2]
    with pytest.raises(InputError, match="3 coordinates"):
        located(mesh, [[0.5, 0.5]])
    assert located(mesh, np.empty((0, 3))).shape == (0, 3)


def on_any_ranks(missing_file):
    """Numbers that must not depend on the partition."""
    comm, results = MPI.COMM_WORLD, []
    aquifer, again = read_mesh(AQUIFER), read_mesh(AQUIFER)
    assert np.array_equal(*(mesh.domain.coordinates.dat.data_ro for mesh in (aquifer, again)))
    assert aquifer.domain.cell_set.size < 1.1 * 2924 / comm.size
    for ids in aquifer.boundary("rock"), aquifer.exterior:
        V = FunctionSpace(aquifer.domain, "CG", 1)
        nodes = firedrake.DirichletBC(V, 0, ids).nodes
        results.append(comm.allreduce(np.count_nonzero(nodes < V.dof_dset.size)))

    for mesh in aquifer, shell(1), rectangle(SQUARE, [2, 1], "quadrilateral"), interval([0, 1], 1):
        nodes = comm.bcast(mesh.data and mesh.data.points)
        assert located(mesh, nodes) == pytest.approx(nodes)
        # At the nodes, and just outside them, a cellwise constant tells which cell was chosen.
        centres = Function(VectorFunctionSpace(mesh.domain, "DG", 0))
        centres.interpolate(SpatialCoordinate(mesh.domain))
        probe = Probe(centres.function_space(), np.vstack([nodes, nodes * 1.00001]))
        results.append(probe.evaluate(centres.dat.data_ro.ravel()))

    flux = Function(FunctionSpace(aquifer.domain, "RT", 1))
    flux.interpolate(SpatialCoordinate(aquifer.domain))
    points = np.linspace([100, 500], [2300, 600], 200)
    probe = Probe(flux.function_space(), points)
    assert probe.evaluate(flux.dat.data_ro) == pytest.approx(points.ravel())
    with pytest.raises(OutsideMesh):
        Probe(flux.function_space(), [[1560, 880]])  # on the outcrop
    with pytest.raises(InputError, match="no such file"):
        read_mesh(missing_file)
    return np.hstack(results)


def test_three_ranks_agree_with_one(on_ranks, tmp_path):
    alone = on_any_ranks(tmp_path / "missing.msh")
    assert on_ranks(3, on_any_ranks, tmp_path / "missing.msh") == pytest.approx(alone, abs=1e-9)
