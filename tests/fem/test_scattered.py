import numpy as np
import pytest
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import fespde
from fespde import InputError
from fespde.files.problem.problem import read_problem
from fespde.solvers import Direct

UTM = np.array([500_000.0, 5_400_000.0, 300.0])


def scattered(count, dimension):
    rng = np.random.default_rng(0)
    x = 1000 * rng.random((count, dimension))
    return UTM[:dimension] + x, 5 + 2 * np.sin(x.sum(axis=1) / 200) + rng.normal(0, 0.3, count)


def dense_kriging(covariance, cross, variance, values, mean, noise):
    weights = np.linalg.solve(covariance + noise**2 * np.eye(len(values)), cross)
    return mean + (values - mean) @ weights, np.sqrt(variance - np.sum(cross * weights, axis=0))


def krige(dimension, nodes=None):
    points, values = scattered(30, dimension)
    space = fespde.FieldSpace(fespde.mesh_around(points, nodes))
    prior = fespde.Matern(space, 500.0, 2.0, mean=4.0)
    model = Direct(space, [fespde.Observations(points, values, noise=0.3)])
    return prior, model, fespde.infer(prior, model, fespde.Laplace(samples=8))


def kriged_nodes(dimension):
    posterior = krige(dimension)[2]
    space = posterior.space
    table = space.layout.gather(np.column_stack([posterior.mean, posterior.std, space.points]))
    return table[np.argsort(space.layout.gather(space.numbering))]


def test_the_sparse_posterior_is_dense_kriging_with_the_same_covariance():
    prior, model, posterior = krige(2, nodes=150)
    assert "sparse Cholesky" in posterior.summary.error_bars
    identity = np.eye(prior.space.unknowns)
    C, J = prior.covariance(identity), model.predict(prior.mean).tangent(identity)
    mean, std = dense_kriging(J @ C @ J.T, J @ C, np.diag(C), model.observations[0].values, 4, 0.3)
    assert posterior.mean == pytest.approx(mean, abs=1e-8)
    assert posterior.std == pytest.approx(std, rel=1e-8)


@pytest.mark.parametrize(("dimension", "ranks"), [(1, 1), (2, 2)])
def test_kriging_on_the_default_mesh_is_near_exact_matern_kriging(dimension, ranks, on_ranks):
    table = kriged_nodes(dimension) if ranks == 1 else on_ranks(ranks, kriged_nodes, dimension)
    (points, values), nu = scattered(30, dimension), 2 - dimension / 2

    def matern(a, b):
        z = np.sqrt(8 * nu) / 500 * cdist(a, b) + 1e-12
        return 4 * 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)

    cross = matern(points, table[:, 2:])
    mean, std = dense_kriging(matern(points, points), cross, 4, values, 4, 0.3)
    assert np.sqrt(np.mean(((table[:, 0] - mean) / std) ** 2)) < 0.05
    assert np.sqrt(np.mean((table[:, 1] / std - 1) ** 2)) < 0.05


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_mesh_has_the_nodes_and_the_margin_that_were_asked_for(dimension):
    points = scattered(40, dimension)[0]
    mesh = fespde.mesh_around(points, nodes=2000, margin=700.0)
    assert 1500 < len(mesh.data.points) <= 2000
    box = np.column_stack([points.min(axis=0) - 700, points.max(axis=0) + 700])
    assert mesh.bounds == pytest.approx(box, abs=1e-6)
    assert fespde.inside(mesh, points).all()


def test_neighbours_in_3d_have_the_matern_correlation():
    space = fespde.FieldSpace(fespde.mesh_around([[0, 0, 0], [1, 1, 1]], nodes=2200))
    distances = np.linalg.norm(space.points - 0.5, axis=1)
    centre = np.eye(1, space.unknowns, distances.argmin()).T
    covariance = fespde.Matern(space, 0.8, 1.0).covariance(centre)[:, 0]
    distances = np.linalg.norm(space.points - space.points[distances.argmin()], axis=1)
    assert covariance == pytest.approx(np.exp(-2 * distances / 0.8), abs=0.08)


def test_a_cluster_gets_finer_cells_and_a_transect_gets_a_width():
    rng = np.random.default_rng(0)
    cluster = 0.5 + 0.01 * rng.random((100, 2))
    nodes = fespde.mesh_around(np.vstack([rng.random((50, 2)), cluster, cluster])).data.points
    assert KDTree(nodes).query(cluster)[0].max() < 0.001
    assert len(nodes) < 20_000
    transect = fespde.mesh_around([[0, 1], [2, 1], [4, 1]])
    assert transect.bounds == pytest.approx(np.array([[-1, 5], [0, 2]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [1, 2]],), "one place"),
        (([[1, 2], [np.nan, 2]],), "finite"),
        (([[1, 2], [0, 0]], 5), "nodes must be 16"),
        (([[1, 2], [0, 0]], None, -1.0), "margin"),
    ],
)
def test_bad_points_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fespde.mesh_around(*arguments)


def test_a_problem_file_needs_a_mesh_only_for_a_pde(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,value\n0,0,1\n4,2,3\n")
    (tmp_path / "b.csv").write_text("x,value\n0,1\n")

    def read(text):
        (tmp_path / "p.toml").write_text(f'{text}\n[[observations]]\nfile = "a.csv"')
        return read_problem(tmp_path / "p.toml")

    problem = read("[mesh]\nnodes = 100\nmargin = 2")
    assert problem.space.mesh.bounds == pytest.approx(np.array([[-2, 6], [-2, 4]]))
    assert problem.types == {"model": "direct", "prior": "matern", "method": "laplace"}
    assert problem.space.mesh.cell == "triangle"
    for keys in ("anisotropic = true", "range = [3, 1]"):
        assert read(f"[mesh]\nnodes = 100\n[prior]\n{keys}").space.mesh.cell == "quadrilateral"
    with pytest.raises(InputError, match=r"\[mesh\] is missing"):
        read('[model]\ntype = "darcy"')
    with pytest.raises(InputError, match=r"b\.csv is 1D, a\.csv is 2D"):
        read('[[observations]]\nfile = "b.csv"')


def test_sic2004_with_nothing_but_the_data(shared_data, tmp_path):
    (tmp_path / "p.toml").write_text(f'[[observations]]\nfile = "{shared_data}/sic2004_train.csv"')
    problem = read_problem(tmp_path / "p.toml")
    posterior = fespde.infer(problem.prior, problem.model)
    stations = fespde.read_observations(shared_data / "sic2004_test.csv")
    mean, std = posterior.predict(stations.points)
    errors, noise = mean - stations.values, posterior.summary.learned["noise"].value
    assert np.sqrt(np.mean(errors**2)) <= 12.5
    assert 0.90 <= np.mean(np.abs(errors) < 1.96 * np.hypot(std, noise)) <= 0.97


def test_cells_and_margins_follow_the_ranges():
    points = np.random.default_rng(0).random((40, 2)) * [3000, 18]
    mesh = fespde.mesh_around(points, ranges=[600, 3])
    for axis, (low, high), length in zip(
        mesh.data.points.T, [(0, 3000), (0, 18)], [600, 3], strict=True
    ):
        assert np.diff(np.unique(axis[(axis > low) & (axis < high)])).max() < length / 11
    assert np.ptp(mesh.bounds[1]) < 30
    assert len(mesh.data.points) < 15_000
    assert len(fespde.mesh_around(points, 500, ranges=1e-9).data.points) <= 500


def test_absurd_nodes_are_refused_before_anything_is_made():
    with pytest.raises(InputError, match="GB of memory"):
        fespde.mesh_around([[0, 0], [1, 1]], nodes=10**10)
