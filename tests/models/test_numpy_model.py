import numpy as np
import pytest
from scipy import sparse

import fespde
from models.test_pde import check_derivatives, sensors, square, wavy


def blur(space, count=5, give=("adjoint",), errors=None):
    """Weighted sums of exp(x). `errors` scales the derivatives that it names."""
    centres = np.random.default_rng(0).random((count, 2))
    K = np.exp(-20 * ((centres[:, None] - fespde.NumPyModel.points(space)) ** 2).sum(axis=2))
    scale = {"adjoint": 1, "tangent": 1} | (errors or {})
    derivatives = {
        "adjoint": lambda x, w: scale["adjoint"] * np.exp(x) * (w @ K),
        "tangent": lambda x, d: scale["tangent"] * K @ (np.exp(x) * d),
        "jacobian": lambda x: sparse.csr_array(K * np.exp(x)),
    }
    chosen = {name: derivatives[name] for name in give}
    return fespde.NumPyModel(space, [sensors(points=centres)], lambda x: K @ np.exp(x), **chosen)


@pytest.mark.parametrize("count", [5, 300])
def test_every_way_to_give_derivatives_agrees(count):
    space = square()
    ways = ("adjoint", "tangent"), ("adjoint",), ("jacobian",)
    exact, *others = (check_derivatives(blur(space, count, way), wavy(space), 1e-8) for way in ways)
    for other in others:
        np.testing.assert_allclose(other, exact, atol=1e-7)


def test_functions_see_the_field_at_the_points():
    space = square(2)
    points = fespde.NumPyModel.points(space)
    model = fespde.NumPyModel(space, [sensors(points=points)], lambda x: x, lambda x, w: w)
    np.testing.assert_array_equal(model.predict(space.points[:, 1]).values, points[:, 1])
    assert fespde.taylor_test(model, wavy(space)) == 2


@pytest.mark.parametrize("wrong", [["adjoint"], ["tangent"], ["adjoint", "tangent"]])
def test_taylor_test_finds_an_error_of_one_percent(wrong):
    space = square()
    model = blur(space, give=("adjoint", "tangent"), errors=dict.fromkeys(wrong, 1.01))
    assert fespde.taylor_test(model, wavy(space)) < 1.2


def test_taylor_test_finds_an_error_in_a_set_of_tiny_values():
    space = square()
    tiny = fespde.NumPyModel(
        space, [sensors()], lambda x: 1e-14 * x[:5], jacobian=lambda x: 2e-14 * np.eye(5, len(x))
    )
    assert fespde.taylor_test(fespde.Experiments([blur(space), tiny]), wavy(space)) < 1.2


def test_bad_functions_are_named():
    space = square()

    def model(predict, **keys):
        return fespde.NumPyModel(space, [sensors()], predict, **keys).predict(wavy(space))

    with pytest.raises(fespde.InputError, match="`adjoint` or `jacobian`"):
        model(lambda x: x[:5])
    with pytest.raises(fespde.InputError, match="must return 5 numbers, not 81"):
        model(lambda x: x, adjoint=lambda x, w: w)
    with pytest.raises(fespde.InputError, match=r"shape \(81, 5\)"):
        model(lambda x: x[:5], jacobian=lambda x: np.eye(81, 5)).adjoint(np.eye(5))
    with pytest.raises(fespde.SolveError, match="not finite"):
        model(lambda x: np.full(5, np.inf), adjoint=lambda x, w: x)
