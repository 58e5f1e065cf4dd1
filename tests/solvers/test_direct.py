import numpy as np
import pytest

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
