"""Priors against dense algebra and the exact Matérn covariance."""

from dataclasses import replace
from functools import cache

import firedrake
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.special import gamma, kv

import fespde
from fespde import InputError, Laplacian, Matern, Regional
from fespde.fem.mesh import Mesh
from fespde.linalg.direct import cholesky
from fespde.linalg.matrices import owned_rows
from fespde.linalg.rational import brasil, brasil_nodes, inverse_power
from fespde.priors.spde.anisotropy import in_user_units, principal_axes, stretch_names, stretched

SQUARE = [[0, 1], [0, 1]]


@cache
def square(cells, degree=1):
    return fespde.FieldSpace(fespde.rectangle(SQUARE, cells), degree)


@cache
def line(cells):
    return fespde.FieldSpace(fespde.interval([0, 1], cells))


@cache
def cube(cells):
    return fespde.FieldSpace(fespde.box([[0, 1]] * 3, cells, "tetrahedron"))


def dense(matrix):
    return owned_rows(matrix).toarray()


def matern(distance, nu):
    """The correlation at a distance that is measured in ranges."""
    r = np.maximum(np.sqrt(8 * nu) * distance, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def column(prior, point):
    """The offsets from the node nearest a point, and the covariances with that node."""
    points = prior.space.points
    node = np.argmin(np.linalg.norm(points - point, axis=1))
    return points - points[node], prior.covariance(np.eye(len(points), 1, -node))[:, 0]


def sample_covariance(prior, monkeypatch):
    """The exact covariance of the samples, by feeding them each unit vector as their noise."""
    n = prior.space.unknowns
    with monkeypatch.context() as patch:
        patch.setattr(prior.space, "white_noise", lambda rng, count: np.eye(n))
        root = prior.sample(np.random.default_rng(0), n) - prior.mean[:, None]
    return root @ root.T


def assert_close(actual, expected, tolerance):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["lumped", "consistent", "robin", "laplacian"])
def test_priors_match_dense_algebra(kind, degree, monkeypatch):
    space = square(6 // degree, degree)
    M = dense(space.mass) if kind in ("consistent", "robin") else np.diag(space.lumped_mass)
    A = dense(space.laplacian) + 9 * M
    if kind == "laplacian":
        prior, Q = Laplacian(space, 2.0, kappa2=9.0, mean=1.0), 2 * A
    elif kind == "robin":
        prior = Matern(space, kappa2=9.0, delta=2.0, mean=1.0, boundary=0.5, mass="consistent")
        A += 0.5 * 3 * dense(space.assemble(lambda u, v: u * v * space.ds))
        Q = 2 * A @ np.linalg.solve(M, A)
    else:
        prior = Matern(space, kappa2=9.0, delta=2.0, mean=1.0, mass=kind)
        Q = 2 * A @ np.linalg.solve(M, A)
    C, identity = np.linalg.inv(Q), np.eye(len(Q))
    assert_close(prior.precision(identity), Q, 1e-9)
    assert_close(prior.covariance(identity), C, 1e-9)
    assert_close(prior.variance(), np.diag(C), 1e-6)
    assert_close(sample_covariance(prior, monkeypatch), C, 6e-3 if kind == "laplacian" else 1e-7)
    assert prior.log_determinant() == pytest.approx(np.linalg.slogdet(Q)[1], abs=1e-8)
    if kind in ("lumped", "laplacian"):
        assert_close(dense(prior.precision_matrix()), Q, 1e-12)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("nu", [0.3, 1.7, 2.0, 3.0, 4.4])
def test_any_power_meets_its_tolerance_in_every_mode(nu, mass):
    space = square(6)
    M = dense(space.mass) if mass == "consistent" else np.diag(space.lumped_mass)
    values, modes = eigh(dense(space.laplacian) + 30 * M, M)
    prior = Matern(space, kappa2=30.0, delta=2.0, smoothness=nu, mass=mass, tolerance=1e-4)
    spectrum = np.diag(modes.T @ prior.precision(modes))
    np.testing.assert_allclose(spectrum, 2 * values ** (nu + 1), rtol=1e-4)


def halves(space, **upper):
    lower = {"where": "y < 0.45", "range": 0.5, "std": 2.0, "mean": 1.0}
    return Regional(space, {"rest": {"range": [0.6, 0.3], "angle": 30} | upper, "low": lower})


FAMILY = {
    "rough": lambda s: Matern(s, 0.5, 2.0, smoothness=0.4),
    "odd": lambda s: Matern(s, 0.5, 2.0, smoothness=2.0),
    "smooth": lambda s: Matern(s, 0.5, 2.0, smoothness=2.5),
    "anisotropic": lambda s: Matern(s, [0.6, 0.3], 2.0, angle=30),
    "fields": lambda s: Matern(s, ["0.4 + x", 0.3], "1 + y", angle=lambda p: 90 * p[:, 0]),
    "dirichlet": lambda s: Matern(s, 0.5, 2.0, boundary="dirichlet", smoothness=0.8),
    "periodic": lambda s: Matern(s, 0.5, 2.0, boundary="periodic"),
    "regional": lambda s: halves(s, std=1.0, mean=0.0),
    "regional rough": lambda s: halves(s, smoothness=0.6),
    "learned": lambda s: Matern(s, smoothness="learn", anisotropic=True).updated(
        {"range": 0.5, "smoothness": 1.3, "stretch_xy": 1.5}
    ),
}
CASES = [
    *[(name, lambda: square(6)) for name in FAMILY],
    ("fields", lambda: square(3, 2)),
    ("regional", lambda: square(3, 2)),
    ("rough", lambda: line(20)),
    ("rough", lambda: cube(3)),
]


@pytest.mark.parametrize(("name", "space"), CASES)
def test_all_that_a_prior_offers_is_of_one_gaussian(name, space, monkeypatch):
    prior = FAMILY[name](space())
    identity = np.eye(prior.space.unknowns)
    Q, C = prior.precision(identity), prior.covariance(identity)
    assert_close(C, C.T, 1e-10)
    assert_close(Q @ C, identity, 1e-7)
    assert_close(sample_covariance(prior, monkeypatch), C, 1e-5)
    assert_close(prior.variance(), np.diag(C), 1e-4)
    assert prior.log_determinant() == pytest.approx(-np.linalg.slogdet(C)[1], abs=1e-6)
    if name in ("odd", "anisotropic", "fields", "periodic", "regional"):
        assert_close(dense(prior.precision_matrix()), Q, 1e-10)
    else:
        assert prior.precision_matrix() is None


def test_samples_have_the_matern_covariance():
    space = square(40)
    draws = Matern(space, 0.3, 2.0, mean=1.0).sample(np.random.default_rng(0), 4000) - 1
    centre = np.argmin(np.linalg.norm(space.points - 0.5, axis=1))
    exact = 4 * matern(np.linalg.norm(space.points - 0.5, axis=1) / 0.3, 1)
    # Four and a half standard errors, and 3% for the mesh.
    assert_close(draws @ draws[centre] / 4000, exact, 4.5 / np.sqrt(4000) + 0.03)


@pytest.mark.parametrize("boundary", [None, "neumann"])
@pytest.mark.parametrize("nu", [0.3, 0.5, 1.5, 2.2])
def test_the_covariance_on_a_line_is_materns(nu, boundary):
    offsets, actual = column(Matern(line(1000), 0.2, 2.0, smoothness=nu, boundary=boundary), 0.5)
    far = abs(offsets[:, 0]) > 0.002
    assert_close(actual[far], 4 * matern(abs(offsets[far, 0]) / 0.2, nu), 0.03)


@pytest.mark.parametrize("nu", [0.8, 1.7])
def test_the_anisotropic_covariance_is_materns(nu):
    offsets, actual = column(Matern(square(40), [0.4, 0.25], 1.0, angle=30, smoothness=nu), 0.5)
    along, across = offsets @ [0.75**0.5, 0.5], offsets @ [-0.5, 0.75**0.5]
    error = actual - matern(np.hypot(along / 0.4, across / 0.25), nu)
    assert abs(error[np.hypot(along, across) > 2 / 40]).max() < 0.03


def test_the_long_axis_dips_in_3d():
    prior = Matern(cube(10), [0.9, 0.4, 0.4], 1.0, angle=[45, 35.26, 10], smoothness=2.5)
    offsets, actual = column(prior, 0.5)
    along = offsets.sum(axis=1) / np.sqrt(3)
    across = np.linalg.norm(offsets - along[:, None] / np.sqrt(3), axis=1)
    assert_close(actual, matern(np.hypot(along / 0.9, across / 0.4), 2.5), 0.1)


def test_a_range_field_sets_the_local_correlation():
    prior = Matern(line(1000), "where(x < 0.5, 0.05, 0.15)", "1 + x")
    x = prior.space.points[:, 0]
    for centre, length in [(0.25, 0.05), (0.75, 0.15)]:
        offsets, actual = column(prior, centre)
        assert_close(
            actual, (1 + x) * (1 + centre) * matern(abs(offsets[:, 0]) / length, 1.5), 0.01
        )


def test_every_form_of_a_field_gives_the_same_prior():
    space = square(6)
    x = firedrake.SpatialCoordinate(space.mesh.domain)[0]
    forms = ["0.2 + x^2", lambda p: 0.2 + p[:, 0] ** 2, 0.2 + x**2, 0.2 + space.points[:, 0] ** 2]
    first, *others = (column(Matern(space, f, f), 0.5)[1] for f in forms)
    for other in others:
        assert_close(other, first, 1e-8)


def test_the_std_holds_in_the_corners_of_a_notched_mesh():
    data = square(12).mesh.data
    kept = (data.points[data.cells].mean(axis=1) < 0.5).any(axis=1)
    used, cells = np.unique(data.cells[kept], return_inverse=True)
    notched = replace(data, points=data.points[used], cells=cells.reshape(-1, 3), boundaries={})
    space = fespde.FieldSpace(Mesh(notched))
    C = Matern(space, 0.5, 2.0).covariance(np.eye(space.unknowns))
    np.testing.assert_allclose(np.sqrt(np.diag(C)), 2.0, rtol=1e-5)


@pytest.mark.parametrize("nu", [0.5, 1.2])
def test_the_std_holds_where_only_multigrid_suits(nu, monkeypatch):
    space = cube(10)
    with monkeypatch.context() as patch:
        patch.setattr(fespde.FieldSpace, "suits_direct_solver", False)
        prior = Matern(space, 0.5, 2.0, smoothness=nu)
        draw = prior.sample(np.random.default_rng(0), 1)
        assert prior.variance() is None
    exact = Matern(space, 0.5, 2.0, smoothness=nu).sample(np.random.default_rng(0), 1)
    large = abs(exact) > 0.2  # the two differ by their scale at each node alone
    np.testing.assert_allclose(draw[large], exact[large], rtol=0.05)


@pytest.mark.parametrize(("boundary", "sign"), [("neumann", 1), ("dirichlet", -1), ("periodic", 0)])
def test_boundaries_follow_the_method_of_images(boundary, sign):
    prior = Matern(line(1000), 0.4, 1.0, boundary=boundary, smoothness=1.2)
    x, shifts = prior.space.points, np.arange(-4, 5) * (2 if sign else 1)
    images = matern(abs(x - 0.1 + shifts) / 0.4, 1.2) + sign * matern(
        abs(x + 0.1 + shifts) / 0.4, 1.2
    )
    assert_close(column(prior, 0.1)[1], images.sum(axis=1), 0.01)


def test_a_periodic_square_looks_the_same_from_its_corner():
    prior = Matern(square(40), 0.3, 1.0, boundary="periodic")
    offsets, actual = column(prior, 0.0)
    distance = np.linalg.norm(np.minimum(offsets, 1 - offsets), axis=1)
    assert abs(actual - matern(distance / 0.3, 1))[distance > 2 / 40].max() < 0.03


def test_the_extension_rule_gives_the_papers_sizes():
    length = np.sqrt(8) / 4
    assert fespde.extended_bounds(SQUARE, length).round(1).tolist() == [[-0.5, 1.5]] * 2
    periodic = fespde.extended_bounds(SQUARE, [length, length / 2], angle=90, boundary="periodic")
    assert periodic.round(1).tolist() == [[-0.3, 1.3], [-0.6, 1.6]]


def test_regions_are_independent_materns():
    prior = halves(square(40), std=1.0, mean=0.0)
    low = prior.space.points[:, 1] < 0.45
    offsets, actual = column(prior, [0.5, 0.225])
    assert not actual[~low].any()
    # The whole region lies within half a range of its border.
    assert_close(actual[low], 4 * matern(np.linalg.norm(offsets[low], axis=1) / 0.5, 1), 0.06)
    np.testing.assert_allclose(prior.variance(), np.where(low, 4, 1))
    np.testing.assert_array_equal(prior.mean, low)


def tagged(cells):
    data = fespde.rectangle(SQUARE, cells).data
    if data is not None:
        left = data.points[data.cells].mean(axis=1)[:, 0] < 0.5
        data = replace(data, regions={"clay": np.flatnonzero(left), "sand": np.flatnonzero(~left)})
    return fespde.FieldSpace(Mesh(data))


def test_a_node_between_tagged_regions_belongs_to_the_first():
    space = tagged(6)
    prior = Regional(space, {"sand": {"mean": 1.0}, "clay": {"mean": 2.0, "range": 0.3}})
    np.testing.assert_array_equal(prior.mean, np.where(space.points[:, 0] > 0.49, 1, 2))
    assert list(prior.learned) == ["sand.range", "sand.std", "clay.std"]


def test_brasil_gains_digits_at_the_best_rate():
    # For a square root, Zolotarev's best relative error is known.
    for degree in (3, 6):
        best = 4 * np.exp(-(np.pi**2) * (2 * degree + 1) / np.log(16e6))
        assert brasil(0.5, 1e6, degree)[1] == pytest.approx(best, rel=0.03)
    x = np.geomspace(1, 1e8, 5000)
    r = inverse_power(1.85, 1e8, brasil_nodes(0.85, 1e8, 1e-4))
    assert 1e-5 < abs(r(x) * x**1.85 - 1).max() < 1.01e-4


@pytest.mark.parametrize("name", ["range", "smoothness", "stretch_x"])
@pytest.mark.parametrize("nu", [1.0, 1.4, 2.0])
def test_the_precision_is_smooth_in_learned_values(name, nu):
    prior = Matern(square(6), smoothness="learn", anisotropic=True).updated({"smoothness": nu})
    x = np.random.default_rng(0).normal(size=(49, 1))

    def slope(h):
        above, below = (prior.updated({name: prior.learned[name].value + s}) for s in (h, -h))
        return (above.precision(x) - below.precision(x)) / (2 * h)

    assert_close(slope(1e-4), slope(2e-3), 5e-3)


def test_updates_factorise_and_analyse_no_more_than_they_must(monkeypatch):
    prior, x = Matern(square(6), smoothness=0.7, anisotropic=True), np.ones((49, 1))
    before = prior.covariance(x)
    monkeypatch.delattr(cholesky.cholmod, "analyze")
    prior.updated({"range": 0.2, "stretch_xy": 2.0}).covariance(x)
    monkeypatch.delattr(cholesky.Analysis, "factorise")
    assert_close(prior.updated({"std": 3.0, "mean": 1.0}).covariance(x), 9 * before, 1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_the_reported_axes_are_those_that_a_user_would_give(d):
    stretches = dict(zip(stretch_names(d), [0.5, 2.0, 0.7, 1.6, 0.8], strict=False))
    values = stretches | {"range": 3.0}
    found = in_user_units(values, {k: (v / 1.1, v * 1.1) for k, v in values.items()})
    assert all(low < value < high for value, (low, high) in found.values())
    numbers = [value for name, (value, _) in found.items() if name not in values]
    axes = principal_axes(numbers[:d], numbers[d:])
    assert_close(axes @ axes.T, 9 * stretched(stretches, d), 1e-10)


@pytest.mark.parametrize("make", [lambda s: Matern(s, 0.4, 2.0), Laplacian, halves])
def test_the_gradient_is_the_log_densitys(make):
    prior = make(square(6))
    x, v = np.random.default_rng(0).normal(size=(2, 49))
    slope = prior.gradient(x) @ v
    errors = [prior.log_density(x + h * v) - prior.log_density(x) - h * slope for h in (0.1, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(100, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"range": "x - 0.5"}, "range must be positive everywhere"),
        ({"range": "0.2 + z"}, "unknown name 'z'"),
        ({"range": "x.real"}, "is no formula"),
        ({"std": np.ones(5)}, "one for each node"),
        ({"mean": "log(x)"}, "mean must be finite"),
        ({"range": [1, 2, 3]}, r"\[long, short\] in 2D"),
        ({"range": 1, "angle": 30}, "needs a range for each axis"),
        ({"range": [2, 1], "angle": [30, 0, 0]}, "on a 3D mesh"),
        ({"range": [2, 1], "anisotropic": True}, "at most one range"),
        ({"smoothness": "lean"}, "smoothness must be a positive number"),
        ({"boundary": "neuman"}, "Did you mean 'neumann'"),
        ({"boundary": "extended"}, "extended_bounds"),
        ({"boundary": "dirichlet", "normalise": True}, "Leave it out"),
        ({"regions": {"clay": {}}}, "unknown region 'clay'"),
        ({"regions": {"a": {"where": "x < 0.4"}}}, "28 of the 49 nodes lie in no region"),
        ({"regions": {"a": {"where": "x < -1"}}}, "'a': it has no nodes"),
        ({"regions": {"rest": {"rang": 1}}}, "Did you mean 'range'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        (Regional if "regions" in arguments else Matern)(square(6), **arguments)


def draws_and_variances():
    space = tagged(6)
    priors = [make(space) for make in FAMILY.values()]
    priors += [Matern(space, 0.4, mass="consistent"), Laplacian(space)]
    priors += [Regional(space, {"sand": {"range": 0.3}, "clay": {}})]
    columns = [np.c_[p.sample(np.random.default_rng(0), 2), p.variance()] for p in priors]
    return space.layout.gather(np.hstack(columns))[np.argsort(space.layout.gather(space.numbering))]


def test_ranks_do_not_change_the_samples(on_ranks):
    np.testing.assert_allclose(on_ranks(3, draws_and_variances), draws_and_variances(), 1e-6, 1e-6)


def test_trilinear_cells_give_the_exponential_correlation():
    space = fespde.FieldSpace(fespde.box([[0, 1]] * 3, 16))
    distances = np.linalg.norm(space.points - 0.5, axis=1)
    unit = (distances == distances.min()).astype(float)[:, None]
    correlation, near = Matern(space, 0.4, 1.0).covariance(unit)[:, 0], distances < 0.25

    assert abs(correlation - np.exp(-2 * distances / 0.4))[near].max() < 0.05
