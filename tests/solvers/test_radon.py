"""The Radon model against exact line integrals and scikit-image."""

import numpy as np
import pytest
from skimage.transform import iradon, radon

import fespde
from fespde.files.problem.problem import read_problem
from fespde.files.report.charts import fit_figure
from fespde.files.report.raster import Raster
from fespde.inference.core.summary import Fit
from fespde.solvers import Radon

BOUNDS = np.array([[1.0, 3.0], [-1.0, 0.5]])


def rays(points):
    return fespde.Observations(points, np.zeros(len(points)), "sinogram")


def random_rays(count=200):
    return np.random.default_rng(0).uniform([-200, -1.3], [400, 1.3], (count, 2))


def exact_integrals(f, points):
    """Along each line's stretch within BOUNDS, by Gauss's rule."""
    angle, s = np.radians(points[:, 0]), points[:, 1]
    normal = np.column_stack([np.cos(angle), np.sin(angle)])
    foot, direction = BOUNDS.mean(axis=1) + s[:, None] * normal, normal[:, ::-1] * [-1, 1]
    ends = np.sort((BOUNDS - foot[:, :, None]) / direction[:, :, None], axis=2)
    start = ends[:, :, 0].max(axis=1)
    length = np.maximum(ends[:, :, 1].min(axis=1) - start, 0)
    rule = zip(*np.polynomial.legendre.leggauss(4), strict=True)
    places = ((foot + (start + length * (t + 1) / 2)[:, None] * direction, w) for t, w in rule)
    return sum(w * f(x) for x, w in places) * length / 2


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_integrals_of_the_elements_polynomials_are_exact(cell, degree):
    def f(x):
        mixed = x[:, 0] * x[:, 1] if cell == "quadrilateral" else 0
        return (1 + x[:, 0] - 2 * x[:, 1] + mixed) ** degree

    space = fespde.FieldSpace(fespde.rectangle(BOUNDS, [4, 6], cell), degree)
    # The last three run along the sides of cells, where nothing may count twice or be lost.
    diagonal = np.degrees(np.arctan2(0.5, 0.25))
    points = np.vstack([random_rays(), [[1e-300, 0.5], [90, -0.25], [diagonal, 0]]])
    values = Radon(space, [rays(points)]).predict(space.interpolate(f)).values
    assert np.abs(values - exact_integrals(f, points)).max() < 1e-11


def test_a_rough_field_is_integrated_as_dense_sampling_does():
    space = fespde.FieldSpace(fespde.rectangle(BOUNDS, [5, 4], "quadrilateral"))
    field, t = np.random.default_rng(1).normal(size=space.unknowns), np.linspace(-0.5, 0.5, 4001)
    probe = fespde.Probe(space.function_space, BOUNDS.mean(axis=1) + np.outer(t, [2, 1]))
    expected = np.trapezoid(probe.evaluate(field), t) * np.sqrt(5)
    model = Radon(space, [rays([[np.degrees(np.arctan2(2, -1)), 0]])])
    assert model.predict(field).values[0] == pytest.approx(expected, abs=1e-5)


def test_it_follows_scikit_image():
    grid, angles = fespde.PixelGrid((48, 48)), np.arange(0, 180, 4.0)
    x, y = grid.points.T.reshape(2, 48, 48)
    image = np.exp(-((x - 28) ** 2 + 2 * (y - 19) ** 2) / 30) * (np.hypot(x - 24, y - 23) < 23)
    sinogram = radon(image, angles)
    model = Radon(grid.space, [fespde.Observations.of_sinogram(sinogram, angles)], (24, 23))
    values = model.predict(grid.field(image)).values
    assert np.abs(values - sinogram.ravel()).max() < 0.005 * sinogram.max()
    ours = grid.pixels(model.filtered_back_projection())
    assert np.abs(ours - iradon(sinogram, angles))[8:-8, 8:-8].max() < 1e-8


def test_back_projections_of_two_wedges_add_up_to_that_of_both():
    space, values = fespde.FieldSpace(fespde.rectangle([[-9, 9]] * 2, 4)), sinogram()
    first, second, both = (
        Radon(space, [fespde.Observations.of_sinogram(values[:, k], ANGLES[k])])
        for k in (slice(5), slice(5, None), slice(None))
    )
    parts = first.filtered_back_projection() + second.filtered_back_projection()
    assert np.abs(parts - both.filtered_back_projection()).max() < 1e-12


def test_bad_rays_are_refused():
    space = fespde.FieldSpace(fespde.rectangle(BOUNDS, 4))
    with pytest.raises(fespde.InputError, match="no ray meets the mesh"):
        Radon(space, [rays([[0, 50], [10, 60]])])
    with pytest.raises(fespde.InputError, match="a column an angle"):
        fespde.Observations.of_sinogram(np.zeros((5, 3)), [0, 90])
    with pytest.raises(fespde.InputError, match="several parallel rays"):
        Radon(space, [rays(random_rays())]).filtered_back_projection()


ANGLES = np.arange(0, 180, 15.0)


def problem(folder, keys):
    path = folder / "problem.toml"
    path.write_text(f'[model]\ntype = "radon"\n\n[[observations]]\nnoise = 0.05\n{keys}')
    return read_problem(path)


def bump(x, y):
    return np.exp(-((x - 2) ** 2 + (y + 1) ** 2) / 6)


def sinogram(axis=10):
    """That of `bump`, in closed form."""
    turn = np.radians(ANGLES)
    miss = np.arange(20)[:, None] - axis - (2 * np.cos(turn) - np.sin(turn))
    return np.sqrt(6 * np.pi) * np.exp(-(miss**2) / 6)


@pytest.mark.parametrize(
    "keys",
    [
        'file = "rays.csv"',
        'file = "columns.npy"\nangles = { step = 15 }',
        'file = "rows.npy"\nangles = { step = 15 }\nrows = "angles"',
        'file = "rows.npy"\nangles = "angles.txt"',
        f'file = "columns.npy"\nangles = {ANGLES.tolist()}',
    ],
)
def test_each_form_of_a_sinogram_file_fits_its_field(tmp_path, keys):
    data = fespde.Observations.of_sinogram(sinogram(), ANGLES)
    table = np.column_stack([data.points * [np.pi / 180, 1], data.values])
    np.savetxt(tmp_path / "rays.csv", table, delimiter=";", header="Theta (rad);offset;value")
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    np.save(tmp_path / "columns.npy", sinogram())
    np.save(tmp_path / "rows.npy", sinogram().T)
    found = problem(tmp_path, keys)
    values = found.model.predict(bump(*found.space.points.T)).values
    assert np.abs(values - found.model.observations[0].values).max() < 0.04 * values.max()
    assert (found.space.unknowns, found.warnings) == (21**2, [])


@pytest.mark.parametrize(
    ("values", "step", "warning"),
    [
        (sinogram().T, 15, 'set rows = "angles"'),
        (sinogram(9.5), 15, "Set axis = 9.5"),
        (sinogram(), 0.26, "radians"),
    ],
)
def test_a_misdescribed_sinogram_is_noticed(tmp_path, values, step, warning):
    np.save(tmp_path / "scan.npy", values)
    (message,) = problem(tmp_path, f'file = "scan.npy"\nangles = {{ step = {step} }}').warnings
    assert warning in message


def test_the_report_draws_rays_as_a_sinogram_and_not_as_sensors():
    data = fespde.Observations.of_sinogram(np.arange(6.0).reshape(3, 2), [0, 1])
    space = fespde.FieldSpace(fespde.rectangle([[-2, 2]] * 2, 4))
    fit = Fit(data, np.zeros(6), np.ones(6))
    drawn = fit_figure(fit, Raster(space).views[0]).axes[2]
    assert drawn.get_ylabel() == "offset"
    assert np.array_equal(drawn.collections[0].get_array().ravel(), data.values)
