import functools
from itertools import product

import numpy as np
import pytest

import fespde
from fespde.figures import house_style
from fespde.solvers import Aquifer, Pumping, Wells, mesh_around_wells

WELLS = Wells(["P", "Q", "$O$"], [[0, 0], [20, 5], [8, 16]])
PUMPING = Pumping(["P", "Q"], [0.01, 0.02], test=["a", "b"])
FACTORY = functools.partial(Aquifer, wells=WELLS, pumping=PUMPING, storativity=1e-3)
TIMES = [30.0, 300.0, 3000.0]


def drawdowns(series, points=None):
    test, well, time = zip(*((*each, t) for each, t in product(series, TIMES)), strict=True)
    columns = {"test": test, "well": well, "time": time}
    return fespde.Observations(points, np.zeros(len(time)), "drawdown", 0.01, columns=columns)


@pytest.fixture(scope="module")
def run():
    space = fespde.FieldSpace(mesh_around_wells(WELLS, 2000, fineness=0.5))
    prior = fespde.Matern(space, 20.0, 0.3, mean=np.log(0.01))
    plan = drawdowns([("a", "Q"), ("a", "$O$"), ("b", "$O$")])
    plan.values[:] = FACTORY(space, [plan]).predict(np.full(space.unknowns, np.log(0.01))).values
    model = FACTORY(space, [plan])
    return prior, model, fespde.infer(prior, model)


def test_the_pictures_show_the_well_field_and_each_series(run, tmp_path):
    _, model, posterior = run
    assert next(c for c in posterior.summary.checks if c.name == "mesh").passed
    with house_style():
        the_map, first, second = model.figures(posterior)
    ax = the_map.figure.axes[0]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-8, 28), (-8, 24))
    assert [text.get_text() for text in ax.texts] == [*WELLS.names]
    assert np.allclose(ax.images[0].get_array(), 0.01, rtol=0.05)
    assert [ax.get_title() for ax in first.figure.axes] == ["Q", "$O$"]
    (ax,) = second.figure.axes
    fitted, dots = (line.get_ydata() for line in ax.lines)
    assert ax.get_xscale() == "log"
    assert np.array_equal(dots, model.observations[0].values[6:])
    assert fitted == pytest.approx(dots, abs=0.01)
    second.save(tmp_path / "curves.png")


def test_a_suggested_well_leaves_the_variance_that_reading_it_does(run):
    prior, model, posterior = run
    found = fespde.suggest_sensors(posterior, prior, FACTORY, 1)
    space, (low, high) = prior.space, np.array([[-8, -8], [28, 24]])
    assert np.all((low < found.points) & (found.points < high))
    new = drawdowns([("a", "new"), ("b", "new")], np.repeat(found.points, 6, axis=0))
    both = FACTORY(space, [*model.observations, new])
    jacobian = both.predict(posterior.mean).adjoint(np.eye(15)) / 0.01
    precision = prior.precision(np.eye(space.unknowns)) + jacobian @ jacobian.T
    within = np.all((low <= space.points) & (space.points <= high), axis=1)
    left = space.average(np.diag(np.linalg.inv(precision)) * within) / space.average(1.0 * within)
    assert found.variances[0] == pytest.approx(left, rel=1e-3)
    assert left < 0.95 * found.variance_now
