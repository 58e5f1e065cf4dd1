"""Several unknowns in one inversion, against dense algebra."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import rms, unit_space, whole
from scipy import sparse
from scipy.stats import multivariate_normal

import fespde
from fespde import InputError, Joint, Matern, Scalar
from fespde.linalg.matrices import owned_rows
from fespde.solvers.direct import Product, SparseProduct

NOISE, RHO = 0.1, 0.7
POINTS = np.random.default_rng(0).random((3, 30, 2))


class Sums:
    """Set i reads Σ weights[i][name] · name at its points, for fields and scalars alike."""

    linear = True

    def __init__(self, space, weights, values, kind=SparseProduct, noise=NOISE, points=POINTS):
        self.space, self.kind = space, kind
        sets = list(zip(points, values, weights, strict=False))
        self.observations = [fespde.Observations(x, y, noise=noise) for x, y, _ in sets]
        blocks = [[w.get(k, 0) * reader(space[k], x) for k in space] for x, _, w in sets]
        self.matrix = sparse.csr_array(sparse.block_array(blocks))

    def predict(self, field, tolerance=1e-10):
        return self.kind(self.matrix, self.space.comm, field)


def reader(space, points):
    if isinstance(space, fespde.FieldSpace):
        return sparse.csr_array(fespde.Probe(space.function_space, points).matrix)
    return sparse.csr_array(np.ones((len(points), space.layout.size)))


WEIGHTS = [{"a": 1}, {"b": 1, "q": 50}, {"a": 1, "b": 0.002}]
VALUES = np.random.default_rng(1).normal([[1], [400], [2]], [[1], [300], [1]], (3, 30))
NOISES = np.array([0.3, 100.0, 0.3])


def three(space, correlation=RHO):
    """In units that differ by hundreds."""
    a, b = Matern(space, 0.5, 1.0, mean=1.0), Matern(space, 0.3, 300.0, mean=0.0)
    prior = Joint(a=a, q=Scalar(5.0, 4.0), b=b)
    return prior.correlated("a", "b", correlation)


def sums(prior, kind=SparseProduct):
    model = Sums(prior.space, WEIGHTS, VALUES, kind)
    pairs = zip(model.observations, NOISES, strict=True)
    model.observations = [fespde.Observations(o.points, o.values, noise=s) for o, s in pairs]
    return model


def dense_three(space):
    """The posterior's mean and std, from the members' own covariances."""
    prior, n = three(space), space.unknowns
    A, B = (prior.parts[name].covariance(np.eye(n)) for name in "ab")
    C = np.zeros((2 * n + 1, 2 * n + 1))
    a, b = slice(n), slice(n + 1, None)
    C[a, a], C[n, n], C[b, b] = A, 16.0, (300 * RHO) ** 2 * A + (1 - RHO**2) * B
    C[a, b] = C[b, a] = 300 * RHO * A
    J, mean = sums(prior).matrix.toarray(), np.r_[np.ones(n), 5.0, np.zeros(n)]
    gain = np.linalg.solve(J @ C @ J.T + np.diag(np.repeat(NOISES, 30) ** 2), J @ C).T
    moments = mean + gain @ (VALUES.ravel() - J @ mean), np.sqrt(np.diag(C - gain @ J @ C))
    return [whole(prior.space, each) for each in moments]


def solved(method, kind=SparseProduct):
    prior = three(unit_space(6))
    posterior = fespde.infer(prior, sums(prior, kind), method)
    assert not [c for c in posterior.summary.checks if not c.passed and "fit" not in c.name]
    moments = [whole(prior.space, each) for each in (posterior.mean, posterior.std)]
    return *moments, posterior.summary.estimates["q"], posterior["b"].predict(POINTS[0])[0]


def exact_methods():
    methods = fespde.Laplace(tolerance=1e-8), fespde.SVI()
    return [solved(method, kind) for method in methods for kind in (SparseProduct, Product)]


@pytest.mark.parametrize("ranks", [1, 3])
def test_two_correlated_fields_and_a_scalar_match_dense_algebra(ranks, on_ranks):
    mean, std = dense_three(space := unit_space(6))
    n, order = space.unknowns, space.numbering
    results = exact_methods() if ranks == 1 else on_ranks(ranks, exact_methods)
    for found_mean, found_std, q, b in results:
        assert np.abs((found_mean - mean) / std).max() < 1e-6
        np.testing.assert_allclose(found_std, std, rtol=1e-6)
        np.testing.assert_allclose(
            q.interval, mean[n] + std[n] * np.array([-1, 1]) * 1.959964, 1e-6
        )
        np.testing.assert_allclose(b, reader(space, POINTS[0]) @ mean[n + 1 :][order], atol=1e-4)


def other_methods():
    return solved(fespde.MAP(tolerance=1e-8)), solved(fespde.MCMC(chains=2, warmup=2, r_hat=1.05))


def test_the_mode_and_chains_on_two_ranks(on_ranks):
    (mean, std), (mode, chains) = dense_three(unit_space(6)), on_ranks(2, other_methods)
    assert np.abs((mode[0] - mean) / std).max() < 1e-6
    assert mode[2].interval is None
    assert rms((chains[0] - mean) / std) < 3 / 400**0.5
    assert rms(chains[1] / std - 1) < 3 / 800**0.5


@pytest.mark.parametrize("optimizer", ["natural", "adam"])
def test_the_variational_factor_ties_the_fields_to_the_scalar(optimizer):
    """The data see only a + q, so a factor that left them apart would be far too narrow."""
    prior = Joint(a=Matern(unit_space(3), 1.0, 1.0, mean=0.0), q=Scalar(0.0, 3.0))
    model = Sums(prior.space, [{"a": 1, "q": 1}], VALUES, noise=0.5)
    options = {"max_iterations": 1500, "learning_rate": 0.02} if optimizer == "adam" else {}
    method = fespde.SVI(calibrate=False, optimizer=optimizer, tolerance=0.01, **options)
    exact, raw = fespde.infer(prior, model), fespde.infer(prior, model, method)
    rows = slice(None) if optimizer == "natural" else -1  # Adam's fixed rate jitters the field
    np.testing.assert_allclose(raw.std[rows], exact.std[rows], rtol=0.15)


def dense(prior):
    identity = np.eye(prior.space.unknowns)
    return prior.covariance(identity), prior.precision(identity)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tensor_favours_no_direction(dimension):
    space = unit_space(2, dimension)
    prior = fespde.Tensor(Matern(space, 1.0, 2.0, mean=3.0), anisotropy=0.25)
    (C, Q), n, rng = dense(prior), space.unknowns, np.random.default_rng(0)
    np.testing.assert_allclose(C @ Q, np.eye(len(C)), atol=1e-8)
    np.testing.assert_allclose(owned_rows(prior.precision_matrix()).toarray(), Q, atol=1e-9)
    np.testing.assert_allclose(prior.variance(), np.diag(C), rtol=1e-6)
    np.testing.assert_allclose(prior.sample(rng, 4000).std(axis=1), np.diag(C) ** 0.5, rtol=0.06)
    for e in rng.normal(size=(3, dimension)):
        e /= np.linalg.norm(e)
        along = [e[i] * e[j] * (1 + (i != j)) for i, j in prior.space.entries.values()]
        assert along @ prior.mean[::n] == pytest.approx(3.0)
        assert along @ C[::n, ::n] @ along == pytest.approx(4 + 0.5 * (1 - 1 / dimension))


def test_the_correlation_and_the_rest_maximise_the_dense_marginal_likelihood():
    space, rng = unit_space(8), np.random.default_rng(0)
    points, weights = np.repeat(rng.random((1, 150, 2)), 2, axis=0), [{"a": 1}, {"b": 1}]

    def joint(a_std, b_std, correlation):
        a, b = Matern(space, 0.4, a_std, mean=0.0), Matern(space, 0.4, b_std, mean=0.0)
        return Joint(a=a, b=b).correlated("a", "b", correlation)

    truth = joint(1.0, 2.0, -0.8)
    J = Sums(truth.space, weights, np.zeros((2, 150)), points=points).matrix
    values = rng.normal(J @ truth.sample(rng, 1)[:, 0], NOISE)
    model = Sums(truth.space, weights, values.reshape(2, -1), points=points)
    learned = fespde.infer(joint(None, None, None), model).summary.learned
    best = np.array([learned[name].value for name in ("a.std", "b.std", "b.correlation")])

    def evidence(parameters):
        C = J @ joint(*parameters).covariance(J.T.toarray()) + NOISE**2 * np.eye(300)
        return multivariate_normal.logpdf(values, cov=C)

    assert all(
        evidence(best + h) < evidence(best) for h in 0.05 * np.r_[np.eye(3), -np.eye(3)] * best
    )
    assert learned["b.correlation"].interval[0] < -0.8 < learned["b.correlation"].interval[1] < -0.5


def test_a_scalar_with_nothing_given_is_the_least_squares_one_in_any_units():
    for size in (1e-9, 1.0, 1e9):
        prior, values = Joint(q=Scalar()), size * VALUES[:1]
        posterior = fespde.infer(prior, Sums(prior.space, [{"q": 2}], values, noise=size))
        q = posterior.summary.estimates["q"]
        assert q.value == pytest.approx(values.mean() / 2, rel=1e-6)
        assert np.ptp(q.interval) == pytest.approx(1.96 * size / 30**0.5, rel=1e-3)
        assert not posterior.summary.warnings


def test_a_scalar_that_the_data_cannot_tell_is_named():
    prior = Joint(a=Matern(unit_space(8), 0.6, 1.0), q=Scalar(), unseen=Scalar(2.0, positive=True))
    summary = fespde.infer(prior, Sums(prior.space, [{"a": 1, "q": 1}], VALUES, noise=1.0)).summary
    failed = {check.name: check.message for check in summary.checks if not check.passed}
    assert "a.mean from q" in failed["separation"]
    assert "information of unseen" in failed
    assert summary.estimates["unseen"].value == pytest.approx(2.0)


def test_a_free_constant_is_held_in_its_own_field_alone():
    space = unit_space(5)
    prior = Joint(a=Matern(space, 0.6, 1.0, mean=0.0), b=fespde.Laplacian(space, 1.0, mean=4.0))
    model = Sums(prior.space, [{"a": 1}, {"b": 1}], VALUES[[0, 0]], Product)
    differences = sparse.block_diag([sparse.eye_array(30), np.eye(30) - 1 / 30])
    model.matrix = sparse.csr_array(differences @ model.matrix)
    posterior = fespde.infer(prior, model)
    alone = fespde.infer(prior.parts["a"], fespde.solvers.Direct(space, model.observations[:1]))
    assert space.average(posterior["b"].samples) == pytest.approx(4.0)
    np.testing.assert_allclose(posterior["a"].mean, alone.mean, atol=1e-3)
    assert "overall level of b" in [c.name for c in posterior.summary.checks if not c.passed]


def mixed_kinds(method):
    """A level set, a deep field, a field by cell and a scalar, each measured by itself."""
    space, x = unit_space(24, 1), np.linspace(0.01, 0.99, 40)[None, :, None].repeat(4, axis=0)
    prior = Joint(
        phase=fespde.LevelSet(Matern(space, 0.5), [0, 3], sharpness=3),
        deep=fespde.Deep(space, contrast=1.0),
        cell=fespde.ByCell(Matern(space, 0.5, mean=0.0)),
        q=Scalar(),
    )
    step, wave = 3.0 * (x[0, :, 0] > 0.5), np.sin(4 * x[0, :, 0])
    truth = np.array([step, 100 + 20 * wave, wave, np.full(40, -7.0)])
    values = np.random.default_rng(0).normal(truth, 0.3)
    model = Sums(prior.space, [{name: 1} for name in prior.space], values, noise=0.3, points=x)
    posterior = fespde.infer(prior, model, method)
    errors = [posterior[name].predict(x[0])[0] for name in prior.space] - truth
    return [*map(rms, errors)], list(posterior.summary.learned), list(posterior["deep"].fields)


def test_fields_may_be_deep_or_level_sets_or_constant_by_cell(on_ranks):
    errors, learned, fields = on_ranks(2, mixed_kinds, None)
    assert max(errors) < 0.3
    assert set(learned) == {"deep.std", "deep.mean", "cell.std"}
    assert fields == ["range"]


def test_a_field_by_cell_is_the_average_of_its_base():
    space = unit_space(4)
    prior = fespde.ByCell(Matern(space, 0.5, 1.0, mean=0.0))
    plane = prior.transform(space.points @ [2.0, -1.0]).values
    np.testing.assert_allclose(plane, prior.space.points @ [2.0, -1.0], atol=1e-12)
    with pytest.raises(InputError, match="ByCell"):
        Matern(prior.space, 0.5, 1.0)


def test_the_results_know_the_unknowns_by_name():
    prior = three(unit_space(6))
    posterior = fespde.infer(prior, sums(prior))
    np.testing.assert_array_equal(posterior.predict(POINTS[0]), posterior["a"].predict(POINTS[0]))
    np.testing.assert_array_equal(posterior.exceedance(1.0), posterior["a"].exceedance(1.0))
    assert posterior.to_numpy()["b.samples"].shape == (49, 200)
    assert posterior.to_arviz()["posterior"]["q"].mean() == pytest.approx(
        posterior["q"].samples.mean()
    )
    moved = posterior.on(three(unit_space(6, comm=MPI.COMM_SELF)).space)
    np.testing.assert_allclose(moved.samples, posterior.samples)
    with pytest.raises(InputError, match="Choose from: a, q, b"):
        posterior["c"]


def test_what_cannot_be_joined_is_refused():
    space = unit_space(2)
    a = Matern(space, 1.0, 1.0)
    for make, words in [
        (lambda: Joint(a=a, b=Matern(unit_space(2))), "one mesh"),
        (lambda: Joint(a=a, q=Scalar()).correlated("a", "q"), "two fields"),
        (lambda: Joint(a=a, b=a).correlated("a", "b", 1.0), "between"),
        (lambda: Joint(a=a, b=a, c=a).correlated("a", "b").correlated("b", "c"), "already"),
        (lambda: Joint(q=3.0), "prior of its own"),
        (lambda: Scalar(-1.0, positive=True), "positive"),
        (lambda: fespde.Zones(space.mesh), "has none"),
        (lambda: fespde.Tensor(fespde.Deep(space)), "Gaussian"),
    ]:
        with pytest.raises(InputError, match=words):
            make()


def test_each_region_has_its_mesh_checked():
    space, given = unit_space(12), {"std": 1.0, "mean": 0.0}
    regions = {"fine": {"where": "x < 0.3", "range": 0.03, **given}, "rest": {"range": 1, **given}}
    model = fespde.solvers.Direct(space, [fespde.Observations(POINTS[0], VALUES[0], noise=1.0)])
    checks = fespde.infer(fespde.Regional(space, regions), model).summary.checks
    verdicts = {check.name: check.passed for check in checks if check.name.startswith("mesh")}
    assert verdicts == {"mesh for fine": False, "mesh for rest": True}


def test_a_checkpoint_of_another_prior_or_model_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("fespde.inference.core.checkpoint.INTERVAL", 0.0)
    prior, path = three(unit_space(6)), tmp_path / "checkpoint.npz"
    first = fespde.infer(prior, sums(prior), checkpoint=path)
    np.testing.assert_array_equal(
        fespde.infer(prior, sums(prior), checkpoint=path).mean, first.mean
    )
    other, model = three(prior.space["a"], 0.6), sums(prior)
    with pytest.raises(InputError, match="differs in its prior"):
        fespde.infer(other, model, checkpoint=path)
    model.matrix *= 1.05
    with pytest.raises(InputError, match="differs in its model"):
        fespde.infer(prior, model, checkpoint=path)


def test_scalars_are_found_from_orders_of_magnitude_away():
    """The pressure under a source q and a given inflow, in a bar of permeability k."""
    prior, x = Joint(k=Scalar(positive=True), q=Scalar()), np.linspace(0.1, 1, 20)

    def pressure(p):
        return (p["q"] * (x - x**2 / 2) + 2e-3 * x) / p["k"]

    def gradient(p, w):
        return {"k": -w @ pressure(p) / p["k"], "q": w @ (x - x**2 / 2) / p["k"]}

    sets = [fespde.Observations(x, pressure({"k": 1e-3, "q": 5e-3}), "pressure", 0.01)]
    summary = fespde.infer(prior, fespde.NumPyModel(prior.space, sets, pressure, gradient)).summary
    assert summary.converged
    assert [each.value for each in summary.estimates.values()] == pytest.approx([1e-3, 5e-3], 1e-3)
