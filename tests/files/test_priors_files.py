"""The Matérn family in problem files and in the summary."""

import numpy as np
import pytest

import fespde
from fespde.files.problem.problem import read_problem

PROBLEM = """
mesh = { shape = "rectangle", bounds = [[0, 1], [0, 1]], cells = [6, 6] }
model = { type = "direct" }
observations = [{ file = "table.csv", noise = 0.1 }]
[prior]
"""
REGIONS = """type = "regional"
[prior.regions.west]
where = "x < 0.4"
anisotropic = true
[prior.regions.unseen]
where = "(abs(y - 0.5) < 0.2) & (x < 0.7)"
range = 0.3
[prior.regions.rest]
range = 0.3
std = { file = "table.csv" }
"""


@pytest.fixture
def read(tmp_path):
    def read(prior):
        (tmp_path / "table.csv").write_text("x,y,value\n0,0,1\n1,0,2\n0,1,1\n1,1,2\n")
        (tmp_path / "problem.toml").write_text(PROBLEM + prior)
        return read_problem(tmp_path / "problem.toml")

    return read


def test_fields_come_from_tables_and_formulas(read):
    problem = read('range = [{ file = "table.csv" }, 1]\nangle = "90 * y"\nstd = "2 + y"')
    x, y = problem.space.points.T
    expected = fespde.Matern(problem.space, [1 + x, 1], 2 + y, angle=90 * y)
    np.testing.assert_allclose(
        problem.prior.covariance(x[:, None]), expected.covariance(x[:, None])
    )


def test_the_summary_gives_each_regions_ranges_and_angle(read):
    problem = read(REGIONS)
    learned = fespde.infer(problem.prior, problem.model).summary.learned
    assert learned["west.long_range"].value * learned["west.short_range"].value == pytest.approx(
        learned["west.range"].value ** 2
    )
    low, high = learned["west.angle"].interval
    assert high - low == pytest.approx(180)  # two points tell no direction
    assert learned["rest.mean"].value == pytest.approx(2, abs=0.2)


def test_a_wrong_value_is_named(read):
    with pytest.raises(fespde.InputError, match=r"\[prior\].*range"):
        read("range = true")
