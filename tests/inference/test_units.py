import numpy as np
import pytest
from problems import rms

import fespde
from fespde.solvers import Darcy

POINTS = np.vstack([np.random.default_rng(0).random((20, 2)), [[0.5, 0.5], [0.5, 0.5], [0.3, 1]]])
HEADS = 1 - POINTS[:, 0] + np.random.default_rng(1).normal(0.1 * np.sin(6 * POINTS[:, 0]), 0.01)


def inferred(method, origin=0.0, length=1.0, permeability=1.0, datum=0.0, drop=1.0):
    """The result in the unit problem's terms. Two wells coincide, and one is on the boundary."""
    space = fespde.FieldSpace(fespde.rectangle([[origin, origin + length]] * 2, 8))
    wells = fespde.Observations(origin + length * POINTS, datum + drop * HEADS, "pressure")
    model = Darcy(space, [wells], pressure={"west": datum + drop, "east": datum})
    result = fespde.infer(fespde.Matern(space, mean=np.log(permeability)), model, method)
    arrays, learned = result.to_numpy(), result.summary.learned
    units = {"range": length, "std": 1, "noise": drop}
    values = [learned[name].value / unit for name, unit in units.items()]
    return arrays["mean"] - np.log(permeability), arrays["std"], values


@pytest.mark.parametrize("method", [fespde.Laplace(), fespde.SVI()], ids=["laplace", "svi"])
def test_field_units_give_the_unit_problems_result(method):
    mean, std, learned = inferred(method)
    scaled = inferred(method, origin=5e6, length=300.0, permeability=1e-14, datum=1e7, drop=2e5)
    assert rms((scaled[0] - mean) / std) < 0.01
    np.testing.assert_allclose(scaled[1], std, rtol=0.01)
    np.testing.assert_allclose(scaled[2], learned, rtol=0.01)
