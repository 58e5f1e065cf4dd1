import io
import sys
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from conftest import launch
from problems import dense_posterior, flow, measured, unit_space
from scipy.stats import norm

import fespde
from fespde import InputError, Laplace, Matern, Observations, infer, suggest_sensors
from fespde.cli.main import main
from fespde.inference import design
from fespde.inference.gaussian import covariance
from fespde.solvers import Direct

FESPDE = Path(sys.executable).with_name("fespde")
POINTS = np.array([[0.13, 0.21], [0.77, 0.52], [0.41, 0.93], [0.55, 0.08]])
CANDIDATES = np.random.default_rng(1).uniform(0.02, 0.98, (40, 2))
PROBLEM = """
[mesh]
shape = "rectangle"
bounds = [[0, 1], [0, 1]]
cells = [8, 8]
[model]
type = "darcy"
pressure = { west = 1.0, east = 0.0 }
[prior]
range = 0.6
std = 0.5
mean = 0.0
[[observations]]
file = "wells.csv"
quantity = "pressure"
noise = 0.02
[inference]
method = "laplace"
samples = 40
"""


@pytest.fixture(scope="module")
def prior():
    return Matern(unit_space(8), 0.6, 1.0, mean=0.0)


@pytest.fixture(scope="module")
def linear(prior):
    """A posterior, and the exact mean and covariance."""
    model = measured(prior, 10, 0.2)[0]
    return infer(prior, model, Laplace(samples=4000)), *dense_posterior(
        prior, model, prior.mean, 0.2
    )


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_exceedance_is_the_exact_tail(linear, method):
    posterior, mean, C = linear
    posterior = replace(posterior, summary=replace(posterior.summary, gaussian=method != "mcmc"))
    if method == "mcmc":  # the samples alone must serve
        posterior = replace(posterior, std=np.nan * posterior.std)
    slack = 0.035 if method == "mcmc" else 0.005
    exact = norm.sf(0.3, mean, np.sqrt(np.diag(C)))
    assert posterior.exceedance(0.3) == pytest.approx(exact, abs=slack)
    assert posterior.exceedance(0.3, below=True) == pytest.approx(1 - exact, abs=slack)
    P = fespde.Probe(posterior.space.function_space, POINTS).matrix.toarray()
    between = norm.sf(0.3, P @ mean, np.sqrt(np.diag(P @ C @ P.T)))
    assert posterior.exceedance(0.3, points=POINTS) == pytest.approx(between, abs=slack + 0.005)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_interval_of_a_lognormal_quantity(linear, level):
    posterior, mean, C = linear
    w = posterior.space.lumped_mass
    exact = norm(w @ mean, np.sqrt(w @ C @ w))
    found = posterior.estimate(lambda x: np.exp(posterior.space.average(x)), level)
    expected = [exact.median(), *exact.interval(level)]
    assert np.log([found.value, *found.interval]) == pytest.approx(expected, abs=0.15 * exact.std())


def test_bad_questions_are_refused(linear):
    posterior = linear[0]
    for ask, words in [
        (lambda: posterior.exceedance(np.nan), "finite"),
        (lambda: posterior.estimate(np.sum, 95), "between 0 and 1"),
        (lambda: posterior.estimate(np.sum, 0.9999), "needs 19,999 samples"),
        (lambda: posterior.estimate(np.exp), "one finite number"),
        (lambda: posterior.on(unit_space(4)), "another mesh"),
        (lambda: replace(posterior, samples=posterior.samples[:, :0]).exceedance(0), "no error"),
    ]:
        with pytest.raises(InputError, match=words):
            ask()


def variance_left(space, C, rows):
    """By dense algebra, after measurements with these rows of J/σ."""
    return space.average(np.diag(np.linalg.inv(np.linalg.inv(C) + rows.T @ rows)))


def sensitivities(space, at, points, quantity, noise):
    """J/σ, with the axes (sensor, component, node)."""
    blank = np.zeros(points.shape if quantity == "velocity" else len(points))
    prediction = flow(space, [Observations(points, blank, quantity)]).predict(at)
    J = prediction.tangent(np.eye(space.unknowns)) / noise
    return J.reshape(len(points), -1, space.unknowns)


@pytest.mark.parametrize("quantity, noise", [(None, None), ("velocity", 0.1), ("field", 0.2)])
def test_suggestions_are_those_of_dense_algebra(prior, quantity, noise):
    space, model = prior.space, measured(prior, 30, 0.03, "pressure", tell_noise=False)[0]
    unsure = Matern(space, 0.6, mean=0.0)
    posterior = infer(unsure, model, Laplace(samples=8))
    found = suggest_sensors(
        posterior, unsure, flow, 4, candidates=CANDIDATES, quantity=quantity, noise=noise
    )
    std, old_noise = (posterior.summary.learned[name].value for name in ("std", "noise"))
    C = dense_posterior(Matern(space, 0.6, std, mean=0.0), model, posterior.mean, old_noise)[1]
    assert found.variance_now == pytest.approx(space.average(np.diag(C)), rel=1e-3)
    J = sensitivities(space, posterior.mean, CANDIDATES, quantity or "pressure", noise or old_noise)
    chosen = []
    for point, variance in zip(found.points, found.variances, strict=True):
        others = [i for i in range(len(J)) if i not in chosen]
        left = {i: variance_left(space, C, np.vstack(J[[*chosen, i]])) for i in others}
        chosen.append(min(left, key=left.get))
        assert point == pytest.approx(CANDIDATES[chosen[-1]])
        assert variance == pytest.approx(left[chosen[-1]], rel=1e-3)


def test_ten_suggested_sensors_beat_twenty_random_sets(prior, monkeypatch):
    space, model = prior.space, measured(prior, 10, 0.01, "pressure")[0]
    posterior, rng = infer(prior, model, Laplace(samples=8)), np.random.default_rng(2)
    C = dense_posterior(prior, model, posterior.mean, 0.01)[1]

    def left(points):
        J = sensitivities(space, posterior.mean, points, "pressure", 0.01)
        return [variance_left(space, C, rows) for rows in J.reshape(-1, 10, space.unknowns)]

    found = suggest_sensors(posterior, prior, flow)
    assert left(found.points)[0] < min(left(rng.random((200, 2))))

    # With more informed directions than fit in memory, iterative solves find as good a set.
    monkeypatch.setattr(design, "invert", lambda point, rng: covariance.invert(point, rng, 4))
    iterated = suggest_sensors(posterior, prior, flow)
    gains = [each.variance_now - each.variances for each in (found, iterated)]
    assert gains[1] == pytest.approx(gains[0], rel=0.01)
    assert iterated.variance_now == pytest.approx(found.variance_now, rel=0.1)


def decide():
    prior = Matern(unit_space(8), 0.6, 1.0, mean=0.0)
    posterior = infer(prior, measured(prior, 10, 0.2)[0], Laplace(samples=40))
    if prior.space.comm.size > 1:
        with pytest.raises(InputError, match="differs between ranks"):
            posterior.estimate(np.sum)
    found = suggest_sensors(posterior, prior, Direct, 3, candidates=CANDIDATES)
    return posterior.to_numpy() | {"suggested": found.points, "variances": found.variances}


def test_arrays_and_suggestions_do_not_depend_on_the_partition(on_ranks):
    serial, parallel = decide(), on_ranks(2, decide)
    assert serial["samples"].shape == (81, 40)
    for name, array in serial.items():
        assert parallel[name] == pytest.approx(array, abs=1e-3), name


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decisions")
    (folder / "problem.toml").write_text(PROBLEM)
    (folder / "wells.csv").write_text("x,y,value\n0.3,0.4,0.75\n0.6,0.7,0.35\n0.8,0.2,0.22\n")
    (folder / "outside.csv").write_text("x,y\n0.5,0.5\n2,2\n")
    np.savetxt(folder / "points.csv", POINTS, delimiter=",", header="x,y", comments="")
    assert main(["run", str(folder / "problem.toml"), "-o", str(folder / "out")]) == 0
    return folder


@pytest.fixture
def command(folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)

    def command(line, status=0):
        capfd.readouterr()
        code, output = main(line.split()), capfd.readouterr()
        assert code == status, output.err
        assert not (status and output.out)
        return output.err if status else output.out

    return command


def numbers(text, columns=None):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1, usecols=columns, ndmin=2)


def test_exceedance_and_samples_from_the_command_line(command):
    posterior = fespde.load("out")
    whole, (mean, std) = posterior.to_numpy(), posterior.predict(POINTS)
    table = numbers(command("exceedance out --below -0.2 --points points.csv"))
    assert table == pytest.approx(np.column_stack([POINTS, norm.cdf(-0.2, mean, std)]))
    command("exceedance out --above 0 -o map.vtu")
    written = meshio.read("map.vtu").point_data["probability above 0"]
    assert written == pytest.approx(norm.sf(0, whole["mean"], whole["std"]))
    table = numbers(command("sample out --points points.csv"))
    assert table[:, 2:] == pytest.approx(posterior.samples_at(POINTS))
    command("sample out --count 2 -o samples.vtu")
    written = meshio.read("samples.vtu").point_data
    assert list(written) == ["sample_1", "sample_2"]
    assert written["sample_2"] == pytest.approx(whole["samples"][:, 20])

    before = Path("map.vtu").read_bytes()
    assert "already exists" in command("sample out -o map.vtu", 2)
    assert Path("map.vtu").read_bytes() == before


def test_estimates_on_two_ranks(command, folder):
    line = "estimate out --flux east --flux west --average --level 0.8"
    done = launch(FESPDE, *line.split(), ranks=2, cwd=folder)
    assert done.returncode == 0, done.stderr
    east, west, average = numbers(done.stdout, (1, 2, 3))
    space = unit_space(8)
    posterior, model = fespde.load("out").on(space), flow(space, [])
    for row, quantity in (east, lambda x: model.flux(x, "east")), (average, space.average):
        values = [quantity(x.copy()) for x in posterior.samples.T]
        assert row == pytest.approx(np.quantile(values, [0.5, 0.1, 0.9], method="weibull"))
    assert west == pytest.approx(-east[[0, 2, 1]])


def test_suggest_from_the_command_line(command):
    table = numbers(command("suggest out --count 3 --candidates points.csv --noise 0.01"))
    prior = Matern(unit_space(8), 0.6, 0.5, mean=0.0)
    found = suggest_sensors(fespde.load("out"), prior, flow, 3, candidates=POINTS, noise=0.01)
    shares = found.variances / found.variance_now
    assert table == pytest.approx(np.column_stack([found.points, found.variances, shares]))


@pytest.mark.parametrize(
    "line, words",
    [
        ("exceedance out --points points.csv", "--above"),
        ("exceedance out --above nan --points points.csv", "finite"),
        ("exceedance out --above 0 -o map.csv", ".vtu"),
        ("exceedance nowhere --above 0 -o new.vtu", "nowhere"),
        ("sample out --count 41 -o new.vtu", "the 40 samples"),
        ("sample out --points outside.csv", "line 3"),
        ("estimate out", "--flux"),
        ("estimate out --flux eats", "Did you mean 'east'"),
        ("estimate out --average clay", "unknown region"),
        ("suggest out --count 5 --candidates points.csv", "the 4 candidates"),
        ("suggest out --quantity field", "noise"),
        ("suggest out --quantity heat --noise 1", "no quantity 'heat'"),
    ],
)
def test_bad_input(command, line, words):
    assert words in command(line, 2)
    assert not Path("new.vtu").exists()
