import numpy as np
import pytest
from scipy.linalg import expm

import fespde
from fespde.solvers import Direct


def plane(points):
    return 1 + points @ [2.0, -3.0]


@pytest.fixture(scope="module")
def space():
    return fespde.FieldSpace(fespde.rectangle([[0, 1], [0, 1]], [5, 4]))


def test_sets_are_read_in_order_and_the_adjoint_is_the_transpose(space):
    rng = np.random.default_rng(0)
    points = rng.random((7, 2))
    sets = [fespde.Observations(part, np.zeros(len(part))) for part in np.split(points, [3])]
    model = Direct(space, sets)
    prediction = model.predict(space.interpolate(plane))
    assert model.linear
    assert prediction.values == pytest.approx(plane(points))
    jacobian = prediction.tangent(np.eye(space.unknowns))
    assert jacobian @ space.interpolate(plane) == pytest.approx(plane(points))
    assert prediction.adjoint(np.eye(7)) == pytest.approx(jacobian.T)


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (fespde.Observations([[0.5, 0.5]], [1], "pressure"), "no quantity 'pressure'.*field"),
        (fespde.Observations([[0.5, 0.5]], [[1, 2]]), "1 value"),
        (fespde.Observations([[0.5, 2.0]], [1], name="cores"), "cores: .*outside the mesh"),
    ],
)
def test_bad_observations_are_refused(space, observations, message):
    with pytest.raises(fespde.InputError, match=message):
        Direct(space, [observations])


def test_each_set_reads_the_unknown_that_it_names(space):
    field, points = fespde.Matern(space), np.random.default_rng(0).random((3, 2))
    unknowns = fespde.Joint(q=fespde.Scalar(positive=True), a=field, k=fespde.Tensor(field)).space
    vector = unknowns.interpolate({"q": 5.0, "a": plane, "k": {"xx": 1, "yy": 2, "xy": 3}})
    sets = [fespde.Observations(points, np.zeros(3), name) for name in ("k.xy", "field", "a", "q")]
    sets.append(fespde.Observations(points, np.zeros((3, 4)), "k"))
    model, tensor = Direct(unknowns, sets), expm([[1, 3], [3, 2]]).ravel()
    expected = np.r_[3, 3, 3, plane(points), plane(points), 5, 5, 5, np.tile(tensor, 3)]
    assert model.predict(vector).values == pytest.approx(expected)
    assert fespde.taylor_test(model, vector) > 1.95
    assert Direct(unknowns, sets[:3]).linear and not model.linear
    with pytest.raises(fespde.InputError, match="Choose from: field, q, a, k, k"):
        Direct(unknowns, [fespde.Observations(points, np.zeros(3), "b")])


def test_cokriging_matches_dense_algebra(space):
    field, rng = fespde.Matern(space, 0.6, 1.0, mean=0.0), np.random.default_rng(0)
    prior = fespde.Joint(a=field, b=field).correlated("a", "b", 0.9)
    nodes, values, n = [3, 11, 20, 8], rng.normal(size=4), space.unknowns
    sets = [
        fespde.Observations(space.points[nodes[:1]], values[:1], "a", noise=0.1),
        fespde.Observations(space.points[nodes[1:]], values[1:], "b", noise=0.1),
    ]
    model = Direct(prior.space, sets)
    assert model.predict(prior.mean).jacobian.shape == (4, 2 * n)
    C, read = (
        np.kron([[1, 0.9], [0.9, 1]], field.covariance(np.eye(n))),
        np.add(nodes, [0, n, n, n]),
    )
    mean = C[:, read] @ np.linalg.solve(C[np.ix_(read, read)] + 0.01 * np.eye(4), values)
    assert fespde.infer(prior, model).mean == pytest.approx(mean, abs=1e-6)
