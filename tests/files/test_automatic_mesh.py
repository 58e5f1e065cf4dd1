"""Kriging from a problem file with no mesh, against dense algebra that shares no code with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

import fespde
from fespde.cli import run as command
from fespde.files import results
from fespde.files.problem import automatic_mesh
from fespde.files.problem.problem import read_problem
from fespde.files.problem.run_folder import RunFolder
from fespde.inference.mesh_free import density
from fespde.priors.spde import kriging
from fespde.solvers import Direct

NOISE = 0.1


@pytest.fixture(autouse=True)
def small_and_without_pictures(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "write_report", lambda _, path, text: path.write_text(text))
    monkeypatch.setattr(automatic_mesh, "_AFFORDABLE", {1: 2000, 2: 5000, 3: 1500})
    monkeypatch.setattr(density, "WEIGHED", 150)


def matern(a, b, ranges):
    nu = 2 - a.shape[1] / 2
    z = np.sqrt(8 * nu) * cdist(a / ranges, b / ranges) + 1e-12
    return (
        np.exp(-z) if nu == 0.5 else 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    )


def draw(points, ranges):
    K = matern(points, points, ranges) + NOISE**2 * np.eye(len(points))
    return np.linalg.cholesky(K) @ np.random.default_rng(1).normal(size=len(points))


def dense(points, values, ranges, targets):
    cross = matern(points, targets, ranges)
    weights = np.linalg.solve(
        matern(points, points, ranges) + NOISE**2 * np.eye(len(points)), cross
    )
    return values @ weights, np.sqrt(1 - np.sum(weights * cross, axis=0))


def uniform(count, sides, seed=0):
    return np.random.default_rng(seed).random((count, len(sides))) * sides


def boreholes():
    holes = np.repeat(uniform(20, [3000, 3000]), 10, axis=0)
    return np.column_stack([holes, np.tile(np.arange(0.0, 20, 2), 20)])


def write(points, values, prior="", noise=""):
    header = ",".join([*"xyz"[: points.shape[1]], "value"])
    np.savetxt("d.csv", np.c_[points, values], delimiter=",", header=header, comments="")
    Path("p.toml").write_text(f'[prior]\n{prior}\n[[observations]]\nfile = "d.csv"\n{noise}')


def run(resume=False):
    command.run(Path("p.toml"), Path("out"), resume, 1)
    return fespde.load("out")


@pytest.mark.parametrize(
    ("points", "ranges"),
    [(boreholes(), [2000, 2000, 10]), (uniform(30, [1, 1]), 0.08), (uniform(20, [1]), 0.01)],
)
def test_given_ranges_give_dense_kriging_at_the_nodes_and_between(points, ranges):
    values = draw(points, ranges)
    write(points, values + 4, f"range = {ranges}\nstd = 1\nmean = 4", f"noise = {NOISE}")
    posterior, targets = run(), np.vstack([points[:9], points[9:] - np.divide(ranges, 20)])
    for places, (mean, std) in [
        (targets, posterior.predict(targets)),
        (posterior.space.points, (posterior.mean, posterior.std)),
    ]:
        exact = dense(points, values, ranges, places)
        assert mean - 4 == pytest.approx(exact[0], abs=1e-5)
        assert std == pytest.approx(exact[1], rel=1e-5)
    assert not posterior.summary.warnings


def test_boreholes_with_nothing_given():
    points, ranges, targets = (
        boreholes(),
        [2000, 2000, 10],
        uniform(40, [2500, 2500, 18], 2) + np.array([250, 250, 0]),
    )
    write(points, values := draw(points, ranges))
    posterior = run()
    (mean, std), exact = posterior.predict(targets), dense(points, values, ranges, targets)
    assert std == pytest.approx(exact[1], rel=0.15)
    assert np.abs((mean - exact[0]) / exact[1]).max() < 0.5
    for name, truth in [("horizontal_range", 2000), ("vertical_range", 10)]:
        low, high = posterior.summary.learned[name].interval
        assert low < truth < high
    levels = np.unique(posterior.space.points[:, 2])
    assert np.sum((levels >= 0) & (levels <= 18)) >= 6
    assert np.isfinite(posterior.predict([[1000, 1000, 500]])).all()  # above the mesh
    with pytest.raises(fespde.InputError, match="outside the mesh"):
        posterior.predict([[1000, 1000, 5000]])


def krige(points, values, nodes=None, method=None, **prior):
    space = fespde.FieldSpace(fespde.mesh_around(points, nodes))
    model = Direct(space, [fespde.Observations(points, values, noise=NOISE)])
    return fespde.infer(fespde.Matern(space, **prior), model, method)


def likeliest_range(points, values, bounds):
    def cost(length):
        K = matern(points, points, length) + NOISE**2 * np.eye(len(points))
        return values @ np.linalg.solve(K, values) + np.linalg.slogdet(K)[1]

    return optimize.minimize_scalar(cost, bounds=bounds).x


def test_a_range_in_3d_is_that_of_the_exact_likelihood_and_a_mesh_warns():
    values = draw(points := uniform(300, [1, 1, 1]), 0.5)
    best = likeliest_range(points, values, (0.1, 2))
    free = krige(points, values, 1000, fespde.MAP(), std=1.0, mean=0.0, mesh_free=True)
    assert free.summary.learned["range"].value == pytest.approx(best, rel=0.02)
    on_mesh = krige(points, values, 1000, range=0.5, std=1.0, mean=0.0)
    assert any("lies between its nodes" in warning for warning in on_mesh.summary.warnings)


def in_patches():
    """The largest errors of the mean and std, with a trend and a range that the mesh misses."""
    values = draw(points := uniform(200, [1, 1]), 0.1)
    sizes = kriging.DENSE, kriging.PATCH, kriging.NEAR
    kriging.DENSE, kriging.PATCH, kriging.NEAR = 100, 30, 90
    try:
        posterior = krige(points, values + points[:, 0], range=0.1, std=1.0, mean="x")
        targets = uniform(50, [1, 1], 3)
        (mean, std), exact = posterior.predict(targets), dense(points, values, 0.1, targets)
    finally:
        kriging.DENSE, kriging.PATCH, kriging.NEAR = sizes
    return np.abs([mean - targets[:, 0] - exact[0], std - exact[1]]).max()


def test_many_points_are_kriged_in_patches_on_any_ranks(on_ranks):
    assert on_ranks(2, in_patches) < 0.01


def test_samples_vary_together_as_the_posterior_does():
    values = draw(points := uniform(25, [1]), 0.2)
    posterior = krige(
        points,
        values,
        300,
        fespde.Laplace(samples=2000),
        range=0.2,
        std=1.0,
        mean=0.0,
        mesh_free=True,
    )
    nodes = posterior.space.points[::10]
    cross = matern(points, nodes, 0.2)
    K = matern(points, points, 0.2) + NOISE**2 * np.eye(len(points))
    exact = matern(nodes, nodes, 0.2) - cross.T @ np.linalg.solve(K, cross)
    assert np.cov(posterior.samples[::10]) == pytest.approx(exact, abs=0.07)


@pytest.mark.parametrize("most_points", [1500, 0])
def test_a_short_learned_range_remakes_the_mesh_and_the_run_resumes(most_points, monkeypatch):
    monkeypatch.setitem(kriging.MOST_POINTS, 1, most_points)
    points = np.repeat(uniform(25, [1]), 2, axis=0) + uniform(50, [0.004], 1)
    write(points, values := draw(points, 0.01), "std = 1\nmean = 0", f"noise = {NOISE}")
    first, infer = read_problem(Path("p.toml")).space.unknowns, command.infer

    def stop_on_the_second_mesh(prior, *arguments, **keys):
        if prior.space.unknowns != first:
            raise KeyboardInterrupt
        return infer(prior, *arguments, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(command, "infer", stop_on_the_second_mesh)
        with pytest.raises(KeyboardInterrupt):
            run()
    posterior, targets = run(resume=True), uniform(40, [0.9], 2) + 0.05
    assert posterior.space.unknowns == RunFolder(Path("out")).problem().space.unknowns > 2 * first
    assert bool(posterior.kriging) == bool(most_points)
    learned = posterior.summary.learned["range"].value
    assert learned == pytest.approx(likeliest_range(points, values, (0.002, 0.05)), rel=0.05)
    exact = dense(points, values, learned, targets)[1]
    assert posterior.predict(targets)[1] == pytest.approx(exact, rel=0.15)


def test_a_run_that_recorded_no_plan_keeps_the_mesh_of_the_points_alone():
    points = uniform(10, [1])
    write(points, draw(points, 0.01), "range = 0.01\nstd = 1\nmean = 0", f"noise = {NOISE}")
    with RunFolder(Path("out")).claim(read_problem(Path("p.toml")), resume=False):
        record = json.loads(Path("out/run.json").read_text())
    del record["mesh"]
    Path("out/run.json").write_text(json.dumps(record))
    posterior = run(resume=True)
    assert posterior.space.unknowns == len(fespde.mesh_around(points).data.points)
    assert not posterior.kriging
