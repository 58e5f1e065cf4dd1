"""Data that can be fitted exactly, where the marginal likelihood has no maximum."""

import numpy as np
import pytest
from problems import unit_space

import fespde
from fespde.solvers import Direct

POINTS = np.random.default_rng(0).random((15, 2))


def kriged(points, values, noise=None):
    space = unit_space(8)
    model = Direct(space, [fespde.Observations(points, values, noise=noise)])
    return fespde.infer(fespde.Matern(space), model)


@pytest.mark.parametrize(("level", "noise"), [(5.0, None), (0.0, None), (1e-9, None), (5.0, 0.1)])
def test_constant_data_converge_to_their_value(level, noise):
    posterior = kriged(POINTS, np.full(15, level), noise)
    assert posterior.summary.converged
    assert posterior.mean == pytest.approx(level, rel=1e-9, abs=1e-20)
    assert (posterior.std > 0).all()
    assert posterior.std.max() < (noise or 1e-3 * (level or 1))


def test_readings_that_agree_exactly_are_interpolated():
    values = np.sin(3 * POINTS[:, 0])
    posterior = kriged(np.vstack([POINTS, POINTS]), np.tile(values, 2))
    assert posterior.summary.converged
    assert posterior.predict(POINTS)[0] == pytest.approx(values, abs=1e-4)
