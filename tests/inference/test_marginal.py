"""The default method for deep priors."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from problems import dense_posterior, measured, rms, unit_space, whole

import fespde
from fespde.inference.core.evaluator import Evaluator
from fespde.inference.core.run import Costs
from fespde.inference.core.target import Target
from fespde.inference.layered import fits as marginal_fits
from fespde.inference.layered.density import Density
from fespde.linalg.direct.cholesky import Analysis
from fespde.models.likelihood import Likelihood
from fespde.solvers import Direct


def density_of(way, **options):
    space = unit_space(7)
    model, _ = measured(fespde.Matern(space, 0.4, 1.0, mean=1.0), 40, 0.1, tell_noise=False)
    prior, likelihood = fespde.Deep(space, **options), Likelihood.of(model.observations)
    evaluator = Evaluator(model, Costs(), MPI.COMM_SELF)
    target = Target(prior.given(prior.hidden.mean), likelihood.updated({"noise": 0.2}), evaluator)
    density, rng = Density(prior, target), np.random.default_rng(0)
    linearised = marginal_fits.HeldModel(target.at(target.prior.mean), rng, Analysis())
    linearised.form = way
    position, direction = 0.5 * density.space.white_noise(rng, 2).T
    return density, linearised, position, direction


@pytest.mark.parametrize(
    ("way", "options"),
    [("sparse", {"hidden_layers": 2}), ("data space", {}), ("data space", {"smoothness": 1.6})],
)
def test_the_marginal_density_and_its_gradient_are_exact(way, options):
    density, model, position, direction = density_of(way, **options)
    trial = density.at(position, 2.0, model)
    top, J = trial.hidden.top, model.point.prediction.jacobian.toarray()
    K = J @ top.covariance(J.T) + trial.values["noise"] ** 2 * np.eye(len(J))
    d = density.target.likelihood.data - J @ top.mean
    twice = d @ np.linalg.solve(K, d) + np.linalg.slogdet(K)[1]
    twice += 2 * density.hyperprior.cost(density.split(position)[1])
    assert 2 * trial.cost == pytest.approx(twice + density.precisions(2.0) @ position**2)
    above, below = (density.at(position + h * direction, 2.0, model).cost for h in (1e-4, -1e-4))
    assert trial.gradient @ direction == pytest.approx((above - below) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("solver", ["sparse", "diagonal", "multigrid"])
def test_probes_estimate_the_exact_gradient(solver, monkeypatch):
    density, model, position, _ = density_of("data space")
    exact = density.at(position, 1.0, model)
    step = -0.5 * exact.gradient / np.linalg.norm(exact.gradient)
    rise = density.at(position + step, 1.0, model).cost - exact.cost
    monkeypatch.setattr(marginal_fits, "PROBES", 400)
    monkeypatch.setattr(fespde.FieldSpace, "suits_direct_solver", solver != "multigrid")
    density, model, *_ = density_of("iterative")
    model._sparse = solver == "sparse"
    probed = density.at(position, 1.0, model)
    assert rms(probed.gradient - exact.gradient) < 0.1 * rms(probed.lacking)
    assert probed.rise_to(density.at(position + step, 1.0, model)) == pytest.approx(rise, rel=0.1)


def box_signal(length=1.0, height=1.0, level=0.0):
    space = fespde.FieldSpace(fespde.interval([[0, length]], 200))
    x = np.linspace(0, 1, 201)
    values = level + height * np.random.default_rng(0).normal(1.0 * (abs(x - 0.5) < 0.252), 0.1)
    truth = level + height * (abs(space.points[:, 0] / length - 0.5) < 0.252)
    return Direct(space, [fespde.Observations(length * x, values)]), truth


def test_the_default_keeps_edges_in_any_units():
    model, truth = box_signal()
    deep = fespde.infer(fespde.Deep(model.space), model)
    stationary = fespde.infer(fespde.Matern(model.space), model)
    assert deep.summary.method == "marginal-laplace"
    assert deep.summary.converged
    assert rms(deep.mean - truth) < 0.6 * rms(stationary.mean - truth)
    assert deep.summary.learned["noise"].value == pytest.approx(0.1, rel=0.15)
    shortest = model.space.points[deep.fields["range"].argmin(), 0]
    assert abs(shortest - 0.5) == pytest.approx(0.252, abs=0.01)

    model, _ = box_signal(4e3, 1e-6, 3e-4)
    scaled = fespde.infer(fespde.Deep(model.space), model)
    assert (scaled.mean - 3e-4) / 1e-6 == pytest.approx(deep.mean, abs=1e-3)
    assert scaled.std / 1e-6 == pytest.approx(deep.std, rel=1e-2)


def test_a_stationary_field_is_not_overfitted():
    space = unit_space(24)
    model, _ = measured(prior := fespde.Matern(space, 0.3, 1.0, mean=0.0), 300, 0.1)
    exact, deep = fespde.infer(prior, model), fespde.infer(fespde.Deep(space), model)
    assert deep.summary.learned["contrast"].value < 1
    assert rms((deep.mean - exact.mean) / exact.std) < 0.3
    assert np.median(deep.std / exact.std) == pytest.approx(1, abs=0.15)


def aquifer():
    return measured(fespde.Matern(unit_space(8), 0.5, 1.0, mean=0.0), 30, 0.005, "pressure")[0]


def test_darcy_ends_at_the_laplace_approximation_given_the_learned_range():
    model = aquifer()
    prior = fespde.Deep(model.space, std=1.0, mean=0.0)
    posterior = fespde.infer(prior, model, fespde.MarginalLaplace(tolerance=1e-4, integrate=False))
    # At ν = 1 in 2D, the top layer is the plain Matérn prior with a field for its range.
    top = fespde.Matern(model.space, posterior.fields["range"], 1.0, mean=0.0, boundary="neumann")
    mean, covariance = dense_posterior(top, model, posterior.mean, 0.005)
    assert posterior.summary.converged
    assert rms((posterior.mean - mean) / posterior.std) < 0.05
    assert posterior.std == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_darcy_in_non_centred_form_is_stationary_when_the_contrast_vanishes():
    model, values = aquifer(), {"range": 0.5, "std": 1.0, "mean": 0.0}
    prior = fespde.Deep(model.space, **values, contrast=1e-6, shortest=1e-4, longest=1e3)
    method = fespde.MAP(tolerance=1e-5)
    stationary = fespde.infer(
        fespde.Matern(model.space, **values, boundary="neumann"), model, method
    )
    assert fespde.infer(prior, model, method).mean == pytest.approx(stationary.mean, abs=1e-3)


def test_it_backs_off_from_a_failed_solve(monkeypatch):
    model, _ = box_signal()
    expected, fit, calls = fespde.infer(fespde.Deep(model.space), model), Density.at, []

    def fragile(*arguments):
        calls.append(1)
        if len(calls) in (2, 3, 7):
            raise fespde.SolveError("not now")
        return fit(*arguments)

    monkeypatch.setattr(Density, "at", fragile)
    posterior = fespde.infer(fespde.Deep(model.space), model)
    assert posterior.summary.converged
    assert rms((posterior.mean - expected.mean) / expected.std) < 0.3


def fits(checkpoint=None):
    """One for each way to the determinant. The first goes on from a checkpoint, if there is one."""
    space, results = unit_space(12), []
    truth, method = fespde.Matern(space, 0.4, 1.0, mean=0.0), fespde.MarginalLaplace(samples=8)
    for count, options in (150, {"hidden_layers": 2}), (30, {}), (1100, {"smoothness": 1.5}):
        model, _ = measured(truth, count, 0.1, tell_noise=False)
        short = replace(method, max_iterations=6)
        fit = fespde.infer(fespde.Deep(space, **options), model, short, checkpoint=checkpoint)
        results += [whole(space, field) for field in (fit.mean, fit.std, fit.fields["range"])]
        checkpoint = None
    return np.array(results)


def test_two_ranks_go_on_from_the_checkpoint_of_one(on_ranks, tmp_path, monkeypatch):
    from fespde.inference.core.checkpoint import Checkpoint

    def stop_early(self, run):
        if len(run.history) == 3:
            self.write(run)
            raise KeyboardInterrupt

    expected, path = fits(), tmp_path / "checkpoint.npz"
    monkeypatch.setattr(Checkpoint, "after_step", stop_early)
    with pytest.raises(KeyboardInterrupt):
        fits(path)
    assert on_ranks(2, fits, path) == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_a_jump_in_3d_gets_a_short_range_and_a_smaller_error():
    space, rng = unit_space(8, 3), np.random.default_rng(0)
    x, seen = space.points[:, 0], rng.random(space.unknowns) < 0.5
    truth = 1.0 * (x > 0.55)
    data = fespde.Observations(space.points[seen], rng.normal(truth[seen], 0.05), noise=0.05)
    deep, stationary = (
        fespde.infer(kind(space), Direct(space, [data])) for kind in (fespde.Deep, fespde.Matern)
    )
    assert abs(deep.mean - truth).mean() < abs(stationary.mean - truth).mean()
    ranges = deep.fields["range"]
    assert np.median(ranges[abs(x - 0.55) < 0.1]) < np.median(ranges[x < 0.2]) / 2
