from dataclasses import replace

import numpy as np
import pytest
from problems import flow, measured, unit_space

import fespde
from fespde import MAP, SVI, Laplace, Matern, NumPyModel, Observations, infer
from fespde.inference.checks.importance import pareto_k
from fespde.inference.gaussian import covariance, error_bars
from fespde.solvers import Direct

QUICK = Laplace(samples=16)


@pytest.fixture(scope="module")
def prior():
    return Matern(unit_space(10), 0.5, 1.0, mean=0.0)


def checks(posterior):
    return {check.name: check for check in posterior.summary.checks}


def failed(posterior):
    return {name for name, check in checks(posterior).items() if not check.passed}


def kriged(prior, observations, method=QUICK):
    return infer(prior, Direct(prior.space, [observations]), method)


def one_sensor(space, response, slope, value, noise):
    """A model that reads a function of the field at one node."""
    unit = np.eye(space.unknowns)[[space.unknowns // 2]]
    sensor = Observations(unit @ NumPyModel.points(space), [value], noise=noise)
    return NumPyModel(
        space, [sensor], lambda x: response(unit @ x), jacobian=lambda x: slope(unit @ x) * unit
    )


@pytest.mark.parametrize("method", [MAP(), Laplace(), SVI()], ids=["map", "laplace", "svi"])
def test_an_ordinary_run_passes_every_check(prior, method):
    posterior = infer(prior, measured(prior, 30, 0.01, "pressure")[0], method)
    assert posterior.summary.warnings == []
    names = {"convergence", "failed_solves", "fit to pressure", "overall level", "mesh"}
    if method != MAP():
        names |= {"stationarity", "error bars", "information"}
    assert set(checks(posterior)) == names
    assert "comes from the prior" in checks(posterior)["overall level"].message


@pytest.mark.parametrize("count, noise", [(3, 0.001), (40, 0.01), (300, 0.3)])
def test_honest_data_raise_no_alarm_however_much_noise_the_fit_absorbs(prior, count, noise):
    for seed in range(8):
        for method in (MAP(), QUICK):
            assert not failed(infer(prior, measured(prior, count, noise, seed=seed)[0], method))


def test_a_run_cut_short(prior):
    model = measured(prior, 30, 0.002, "pressure")[0]
    posterior = infer(prior, model, replace(QUICK, max_iterations=1))
    assert {"convergence", "stationarity"} <= failed(posterior)
    assert "max_iterations" in checks(posterior)["convergence"].message


def test_stationarity_is_the_distance_to_the_exact_mean(prior):
    model = measured(prior, 60, 0.01)[0]
    early, exact = (infer(prior, model, replace(QUICK, max_iterations=n)) for n in (1, 100))
    average = prior.space.average
    distance = np.sqrt(average((early.mean - exact.mean) ** 2) / average(exact.std**2))
    assert checks(early)["stationarity"].value == pytest.approx(distance, abs=0.02)
    assert checks(exact)["stationarity"].value < 0.02


def test_failed_solves_are_counted(prior):
    refused = []

    def response(x):
        if x > 3:
            refused.append(x)
            raise fespde.SolveError("too large")
        return np.exp(x)

    posterior = infer(prior, one_sensor(prior.space, response, np.exp, 8.0, 0.1), MAP())
    assert failed(posterior) == {"failed_solves"}
    assert checks(posterior)["failed_solves"].value == len(refused)


@pytest.mark.parametrize("method", [MAP(), QUICK], ids=["map", "laplace"])
@pytest.mark.parametrize("stated, words", [(0.02, "too small"), (0.8, "suspiciously close")])
def test_a_misstated_noise(prior, method, stated, words):
    data = measured(prior, 400, 0.1)[0].observations[0]
    posterior = kriged(prior, replace(data, noise=stated), method)
    assert failed(posterior) == {"fit to field"}
    assert words in checks(posterior)["fit to field"].message


def test_only_the_bad_set_is_blamed(prior):
    data = measured(prior, 400, 0.1)[0].observations[0]
    good = Observations(data.points[:200], data.values[:200], noise=0.1)
    bad = Observations(data.points[200:], data.values[200:], noise=1.0)
    assert failed(infer(prior, Direct(prior.space, [good, bad]), QUICK)) == {"fit to field (2)"}


def test_an_outlier_is_named_even_if_the_fit_absorbs_it(prior):
    points = np.array([(x, y) for x in range(1, 10, 2) for y in range(1, 10, 2)]) / 10
    truth = prior.sample(np.random.default_rng(0), 1)[:, 0]
    values = fespde.Probe(prior.space.function_space, points).evaluate(truth)
    values[7] += 8
    posterior = kriged(prior, Observations(points, values, noise=0.01))
    assert np.abs(posterior.fits[0].predicted - values).max() < 0.01
    assert failed(posterior) == {"fit to field"}
    assert ": (0.3, 0.5) by" in checks(posterior)["fit to field"].message


def test_information_and_where_it_is_least(prior):
    everywhere = np.random.default_rng(0).random((200, 2)) * [0.5, 1]
    half = checks(kriged(prior, Observations(everywhere, everywhere[:, 0], noise=0.1)))
    assert half["information"].passed and 0.4 < half["information"].value < 0.7
    assert "least near (1, " in half["information"].message
    drowned = kriged(prior, Observations(everywhere[:3], [50.0, -100.0, 70.0], noise=100.0))
    assert failed(drowned) == {"information"}


def test_a_level_that_nothing_fixes(prior):
    space, model = prior.space, measured(prior, 20, 0.02, "pressure")[0]
    held = infer(Matern(space, kappa2=1e-4, delta=0.01, mean=2.0), model, QUICK)
    assert "overall level" in failed(held)
    assert "held at the prior's, 2," in checks(held)["overall level"].message
    assert space.average(held.samples) == pytest.approx(2.0, abs=1e-3)
    unknown = checks(infer(Matern(space, 0.5, 1.0), model, MAP()))["overall level"]
    assert not unknown.passed and "give the prior a `mean`" in unknown.message
    core = Observations([[0.5, 0.5]], [0.3], "field", 0.1)
    assert not failed(
        infer(Matern(space, 0.5, 1.0), flow(space, [*model.observations, core]), MAP())
    )


def test_velocities_miss_functions_of_the_pressure_until_it_is_measured(prior):
    velocities, truth = measured(prior, 40, 0.05, "velocity")
    alone = infer(prior, velocities, MAP())
    assert failed(alone) == {"functions of the pressure"}
    assert "pressure measurements" in alone.summary.warnings[0]
    pressures, same = measured(prior, 10, 0.01, "pressure")
    assert np.array_equal(truth, same)
    both = infer(prior, flow(prior.space, velocities.observations + pressures.observations), MAP())
    assert not failed(both) and "functions of the pressure" in checks(both)


def test_a_mesh_too_coarse_for_the_range(prior):
    short = Matern(prior.space, 0.12, 1.0, mean=0.0)
    assert failed(infer(short, measured(short, 20, 0.1)[0], MAP())) == {"mesh"}


def test_error_bars_whose_solves_do_not_converge(prior, monkeypatch):
    solve = covariance.conjugate_gradients
    monkeypatch.setattr(error_bars, "invert", lambda point, rng: covariance.invert(point, rng, 2))
    model = measured(prior, 30, 0.01, "pressure")[0]
    assert not failed(infer(prior, model, QUICK))
    monkeypatch.setattr(covariance, "conjugate_gradients", lambda *a: solve(*a[:4], 1, *a[5:]))
    assert "error bars" in failed(infer(prior, model, QUICK))


@pytest.mark.parametrize("k", [0.2, 1.0])
def test_pareto_k_of_a_known_tail(k):
    log_ratios = k * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_k(log_ratios) == pytest.approx(k, abs=0.15)


def test_a_sensor_that_saturates_has_longer_tails_than_the_gaussian(prior):
    def shape(gain):
        def slope(x):
            return np.cosh(gain * x) ** -2

        model = one_sensor(prior.space, lambda x: np.tanh(gain * x) / gain, slope, 0.0, 0.05)
        return checks(infer(prior, model, Laplace()))["Gaussian shape"]

    assert shape(1.0).passed
    assert not shape(20.0).passed and "mcmc" in shape(20.0).message


def test_pareto_k_stands_aside_on_a_thin_curved_sheet(prior):
    mild, precise = (
        checks(infer(prior, measured(prior, 5, noise, "pressure")[0], Laplace()))["Gaussian shape"]
        for noise in (0.05, 0.003)
    )
    assert mild.passed and mild.value is not None
    assert precise.passed and precise.value is None


def velocity_checks():
    prior = Matern(unit_space(10), 0.5, 1.0, mean=0.0)
    return checks(infer(prior, measured(prior, 4, 0.2, "velocity")[0], Laplace()))


def test_two_ranks_find_the_same(on_ranks):
    serial, parallel = velocity_checks(), on_ranks(2, velocity_checks)
    assert {"Gaussian shape", "functions of the pressure"} <= set(serial) == set(parallel)
    for name, check in serial.items():
        assert parallel[name].passed == check.passed
        assert parallel[name].value == pytest.approx(check.value, abs=0.02)
