import numpy as np
import pytest
from scipy import special

import fespde


def correlations(angle):
    """Of the centre of a grid of triangles with the next nodes along the short axis."""
    space = fespde.FieldSpace(fespde.rectangle([[-1, 1]] * 2, 40))
    prior = fespde.Matern(space, [1.2, 0.4], 1.0, angle=angle)
    centre = 1.0 * (np.linalg.norm(space.points, axis=1) < 1e-9)
    points = 0.05 * np.outer([1, 2], [-np.sign(angle), 1])
    return fespde.Probe(space.function_space, points).evaluate(prior.covariance(centre[:, None]))[
        :, 0
    ]


def test_an_anisotropy_does_not_depend_on_the_diagonals(on_ranks):
    z = np.sqrt(8) * 0.05 * np.sqrt(2) * np.array([1, 2]) / 0.4
    assert correlations(45) == pytest.approx(z * special.k1(z), abs=0.04)
    assert correlations(-45) == pytest.approx(correlations(45), abs=1e-3)
    assert on_ranks(2, correlations, -45) == pytest.approx(correlations(-45))
