"""Several unknowns from the problem file to each command."""

import csv
import io
import json
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from conftest import launch
from files.test_results import STORED, made_up
from files.test_several_results import NAMES, mixed_space, several, zoned_mesh
from scipy.stats import norm

import fespde
from cli.test_cli import command, edit, numbers  # noqa: F401
from fespde.cli import run
from fespde.cli.main import main
from fespde.fem.mesh_data import MeshData
from fespde.fem.probe import OutsideMesh
from fespde.files.problem.problem import read_problem
from fespde.files.store import layout, result_file, stored
from fespde.inference.core import checkpoint

# ruff: noqa: F811

MODEL = '''
import numpy as np
from scipy import sparse
import fespde
from fespde.solvers.direct import SparseProduct

class Sum:
    """A set reads the unknowns that its quantity names, as in "k+q", added up."""
    linear = True

    def __init__(self, space, observations, k: float = 0.0, s: float = 0.0, q: float = 0.0):
        self.space, self.observations = space, observations
        parts = getattr(space, "parts", {"k": space})
        blocks = [[(k in o.quantity.split("+")) * reader(part, o) for k, part in parts.items()]
                  for o in observations]
        self.matrix = sparse.csr_array(sparse.block_array(blocks))

    def predict(self, field, tolerance=0):
        return SparseProduct(self.matrix, self.space.comm, field)

def reader(space, data):
    if isinstance(space, fespde.FieldSpace):
        return sparse.csr_array(fespde.Probe(space.function_space, data.points).matrix)
    return sparse.csr_array(np.ones((data.size, space.layout.size)))

class Named(Sum):
    unknowns = {
        "k": {"type": "matern", "range": 1.0, "positive": True},
        "s": {"type": "matern", "std": 2.0, "positive": True, "median": 1e-4},
        "q": {},
    }
'''
BASE = """
[mesh]
shape = "rectangle"
bounds = [[0, 2], [0, 1]]
cells = [4, 3]
[[observations]]
file = "wells.csv"
quantity = "k+s"
noise = 0.1
[[observations]]
file = "gauge.csv"
quantity = "q"
noise = 0.2
[model]
type = "sums:Named"
"""
THREE = f"""{BASE}
[prior]
std = 1.0
mean = 0.0
[unknowns.s]
range = 0.8
mean = 1.0
degree = 0
correlated_with = "k"
correlation = 0.5
[unknowns.q]
type = "scalar"
median = 20.0
std = 1.0
positive = true
"""
# Two readings of ln q, of mean 2 and noise 0.2, under the prior N(ln 20, 1).
MEAN, STD = (50 * 2 + np.log(20)) / 51, 51**-0.5


@pytest.fixture
def write(command, monkeypatch):
    monkeypatch.setattr("fespde.files.results.write_report", lambda *_: None)
    Path("sums.py").write_text(MODEL)
    Path("wells.csv").write_text("x,y,value\n0.5,0.4,1\n1.6,0.25,-2\n0.2,0.9,0.5\n")
    Path("gauge.csv").write_text("x,y,value\n0,0,1.9\n1,1,2.1\n")

    def write(text):
        Path("problem.toml").write_text(text)
        return Path("problem.toml")

    return write


def rows(output):
    return {name: [*map(float, rest)] for name, *rest in [*csv.reader(io.StringIO(output.out))][1:]}


def test_the_model_says_what_is_inferred(write, monkeypatch):
    prior = read_problem(write(BASE)).prior
    assert list(prior.learned) == ["k.std", "k.mean", "s.range", "s.mean"]
    lone = read_problem(write(BASE + "s = 1.0"))
    assert (type(lone.prior), type(lone.model.space)) == (fespde.Matern, fespde.FieldSpace)

    scalars = read_problem(write(BASE + 'k = 1.0\n[unknowns.s]\ntype = "scalar"'))
    assert (list(scalars.space), scalars.space.mesh.cell) == (["s"], "triangle")
    assert [*scalars.prior.mean, *scalars.prior.variance()] == pytest.approx([np.log(1e-4), 4])

    text = '[prior]\ntype = "tensor"\nbase = { std = 3.0 }\n[unknowns.s]\ntype = "zones"\n'
    text += '[unknowns.q]\ntype = "independent"\ndegree = 0'
    monkeypatch.setattr("fespde.files.problem.builder.Builder.mesh", lambda _: zoned_mesh())
    parts = read_problem(write(BASE + text)).prior.parts
    assert [*map(type, parts.values())] == [fespde.Tensor, fespde.Zones, fespde.Independent]
    assert list(parts["k"].learned) == ["anisotropy", "xx.mean", "yy.mean", "xy.mean"]
    assert (parts["s"].space.positive, parts["q"].space.unknowns) == (True, 8)

    unnamed = BASE.replace("Named", "Sum") + "[unknowns.a]\n"
    assert list(read_problem(write(unnamed)).space) == ["a"]
    problem = read_problem(write(unnamed + "[prior]\n[field]\ndegree = 0"))
    assert {k: type(p) for k, p in problem.prior.parts.items()} == dict.fromkeys(
        ["field", "a"], fespde.ByCell
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[unknowns.kk]", r"\[unknowns.kk\]: unknown name 'kk'. Did you mean 'k'"),
        ("q = 1.0\n[unknowns.q]", "gives q a value"),
        ("k = 1.0\n[prior]", r"\[prior\]: \[model\] gives k a value"),
        ("k = 1.0\ns = 1.0", "nothing is left to infer"),
        ("[prior]\n[unknowns.k]", "both describe k"),
        ('[unknowns]\nq = "scalar"', r"below \[unknowns.q\]"),
        ('[unknowns."../q"]', "cannot name"),
        ('[unknowns.q]\ntype = "scaler"', "Did you mean 'scalar'"),
        ('[unknowns.q]\ntype = "scalar"\nrange = 1', "unknown key 'range'"),
        ('[unknowns.q]\ntype = "scalar"\ncorrelated_with = "k"', "takes two fields"),
        ("[unknowns.s]\ncorrelation = 0.5", "'correlated_with' is missing"),
        ("[unknowns.s]\ndegree = 3", r"\[unknowns.s\]: .* 0, 1 or 2"),
        ('[unknowns.s]\ntype = "tensor"\nrange = 1', r"below \[unknowns.s.base\]"),
    ],
)
def test_bad_unknowns(write, text, words):
    with pytest.raises(fespde.InputError, match=words):
        read_problem(write(BASE + text))


def test_every_command_knows_the_unknowns(command, write, monkeypatch):
    write(THREE)
    said = command("check problem.toml").out
    assert "s: 24 unknowns of degree 0; prior: matern, correlated with k" in said
    assert "q: one positive number" in said

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "INTERVAL", 0.0)
        patch.setattr(run, "save", interrupt)
        command("run problem.toml -o out", 130)
    assert "Going on" in command("run problem.toml -o out --resume").out
    posterior, x = fespde.load("out"), numbers("wells.csv")[:, :2]
    (std,) = posterior["q"].std  # sampled, because of the field by cell
    assert std == pytest.approx(STD, rel=3 * posterior.summary.std_error)
    q = np.exp(MEAN + std * norm.ppf([0.5, 0.025, 0.975]))
    estimates = json.loads(Path("out/summary.json").read_text())["estimates"]
    assert list(estimates["q"].values()) == pytest.approx(q, rel=1e-4)

    for option, name in [("", "k"), ("--unknown s", "s"), ("--unknown q", "q")]:
        printed = numbers(io.StringIO(command(f"predict out wells.csv {option}").out))
        np.testing.assert_allclose(printed[:, 2:].T, posterior[name].predict(x))
    assert "Choose from: k, s, q" in command("predict out wells.csv --unknown t", 2).err

    found = rows(command("estimate out --average --unknown s --level 0.5"))
    assert found["q"] == pytest.approx(np.exp(MEAN + std * norm.ppf([0.5, 0.25, 0.75])), rel=1e-4)
    assert found["average of s"][0] == pytest.approx(np.median(posterior["s"].samples.mean(axis=0)))
    found = rows(command("exceedance out --above 2.1 --unknown q"))
    assert found == {"q": [pytest.approx(norm.sf(2.1, MEAN, std), rel=1e-3)]}
    assert "--points" in command("exceedance out --above 2.1", 2).err
    command("sample out --unknown s --count 1 -o s.vtu")
    (drawn,) = meshio.read("s.vtu").cell_data["sample_1"]
    np.testing.assert_allclose(np.sort(drawn), np.sort(posterior["s"].samples[:, 0]))


def test_simulate_takes_truths_by_name_and_suggest_serves_the_main_field(command, write):
    write(THREE.replace("degree = 0", ""))
    edit("problem.toml", "noise = 0.2", "noise = 1e-6")
    Path("plane.csv").write_text("x,y,value\n0,0,0\n2,0,2\n0,1,0\n2,1,2\n")
    command("simulate problem.toml -o made --truth q=5 --truth s=plane.csv")
    np.testing.assert_allclose(numbers("made/gauge.csv")[:, 2], np.log(5), atol=1e-5)
    np.testing.assert_allclose(*numbers("made/true_s.csv")[:, ::2].T, atol=1e-12)
    assert numbers("made/true_k.csv")[:, 2].std() > 0.1
    assert float(Path("made/true_values.csv").read_text().split("q,")[1]) == pytest.approx(5)
    assert "positive" in command("simulate problem.toml -o new --truth q=-1", 2).err
    assert "Choose from: k, s, q" in command("simulate problem.toml -o new --truth r=1", 2).err

    problem = read_problem(write(THREE.replace("degree = 0", "")))
    command("run problem.toml -o out")
    before = problem.space["k"].average(fespde.load("out")["k"].std ** 2)
    best = numbers(io.StringIO(command("suggest out --count 2 --candidates plane.csv").out))
    np.testing.assert_allclose(best[:, 2] / best[:, 3], before, rtol=1e-5)


def test_scalars_alone_need_no_mesh_and_a_lone_field_has_its_name(command, write):
    Path("times.csv").write_text("time,value\n1,1.9\n2,2.1\n")
    data = '[[observations]]\nfile = "times.csv"\nquantity = "q"\nnoise = 0.2\n'
    write(f'{data}[model]\ntype = "sums:Sum"\n' + THREE[THREE.index("[unknowns.q]") :])
    assert "Mesh" not in command("check problem.toml").out
    command("run problem.toml -o out")
    assert rows(command("estimate out"))["q"][0] == pytest.approx(np.exp(MEAN), rel=1e-4)
    printed = numbers(io.StringIO(command("predict out wells.csv").out))
    np.testing.assert_allclose(printed[:, 2:], [[MEAN, STD]] * 3, rtol=1e-4)
    assert "no mesh" in command("sample out -o q.vtu", 2).err
    command("simulate problem.toml -o made")

    write(BASE + "s = 1.0\n[prior]\nstd = 1.0\nmean = 0.0")
    command("run problem.toml -o lone")
    assert command("predict lone wells.csv --unknown k") == command("predict lone wells.csv")


def test_the_built_in_models_take_their_unknowns(write):
    head = BASE[: BASE.index("[[obs")] + '[[observations]]\nfile = "wells.csv"\n'
    darcy = 'quantity = "pressure"\n[model]\ntype = "darcy"\npressure = { west = 1, east = 0 }\n'
    scalar = '[prior]\ntype = "scalar"\n'
    space = read_problem(write(head + darcy + scalar + "[unknowns.source]")).model.space
    assert (list(space), space["permeability"].positive) == (["permeability", "source"], True)
    problem = read_problem(write(head + darcy + "permeability = 2.0\n[unknowns.source]"))
    assert (list(problem.model.space), problem.main) == (["source"], "")
    direct = 'quantity = "zinc"\n[model]\ntype = "direct"\n[unknowns.zinc]\n[unknowns.lead]'
    assert list(read_problem(write(head + direct)).model.space) == ["zinc", "lead"]
    with pytest.raises(fespde.InputError, match="takes one field"):
        read_problem(write(head + '[model]\ntype = "blur"\nstd = 0.1\n' + scalar))


def from_file(path, name, points):
    with layout.opened(path) as file:
        return stored.StoredResult(file).predict(name, points)


def slit():
    points = np.array([[0, 0], [1, 0], [1, 0], [0, 1], [0, -1]], float)
    return fespde.Mesh(MeshData(points, np.array([[0, 1, 3], [0, 4, 2]]), "triangle"))


MESHES = {
    "interval": lambda: fespde.interval([0, 2], 3),
    "slit": slit,
    "on a map": lambda: fespde.rectangle([[5e5, 5e5 + 2], [5e6, 5e6 + 1]], 3, "quadrilateral"),
    "tetrahedra": lambda: fespde.box([[0, 2], [0, 1], [0, 3]], 2, "tetrahedron"),
    "curved hexahedra": lambda: fespde.shell(0),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_file_alone_predicts_as_firedrake_does(name, tmp_path, monkeypatch):
    mesh, path, rng = MESHES[name](), tmp_path / "result.h5", np.random.default_rng(0)
    monkeypatch.setattr(result_file, "CHUNK", 20)
    low, high = mesh.bounds.T
    x = low + (high - low) * rng.uniform(-0.03, 1.03, (30, mesh.dimension))
    x = np.vstack([x[fespde.inside(mesh, x)], mesh.data.points[-2:]])
    for degree in (0, 1, 2):
        posterior = made_up(fespde.FieldSpace(mesh, degree))
        posterior.mean[:] += rng.random(len(posterior.mean))
        deviations = posterior.samples - posterior.mean[:, None]
        posterior.samples[:] = posterior.mean[:, None] + deviations.astype("f4")  # as stored
        result_file.write_result(posterior, path, "")
        for interpreted in (0, 10_000) if degree == 1 else (0,):
            monkeypatch.setattr(stored, "_INTERPRETED", interpreted)
            np.testing.assert_allclose(from_file(path, "", x), posterior.predict(x), atol=1e-8)
    with pytest.raises(OutsideMesh) as expected:
        posterior.predict(high[None] + 9)
    with pytest.raises(OutsideMesh) as found:
        from_file(path, "", high[None] + 9)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("sloping", [False, True])
def test_the_file_alone_kriges_without_the_mesh(sloping, tmp_path):
    space, x = fespde.FieldSpace(fespde.interval([0, 2], 4)), np.array([[0.1], [0.7], [1.9]])
    prior = fespde.Matern(space, 0.5, 1.0, mean=1 + sloping * space.points[:, 0], mesh_free=True)
    model = fespde.solvers.Direct(space, [fespde.Observations(x, [3, 1, 2], noise=0.1)])
    posterior, x = fespde.infer(prior, model), x + (0.05 if sloping else 0.3)
    result_file.write_result(posterior, tmp_path / "result.h5", "")
    np.testing.assert_allclose(from_file(tmp_path / "result.h5", "", x), posterior.predict(x))


def test_stored_results_predict_without_firedrake_or_numba(tmp_path):
    x, posterior = np.array([[0.2, 0.7], [1.3, 0.1]]), several(mixed_space())
    for name in NAMES:
        found = from_file(STORED.with_name("result_version_2.h5"), name, x)
        np.testing.assert_allclose(found, posterior[name].predict(x), rtol=1e-6)
    np.savetxt(tmp_path / "x.csv", x, delimiter=",", header="x,y", comments="")
    script = f"import sys; from {main.__module__} import main; main(sys.argv[1:])\n"
    script += "assert not sys.modules.keys() & {'firedrake', 'petsc4py', 'numba', 'matplotlib'}"
    done = launch(sys.executable, "-c", script, "predict", STORED, tmp_path / "x.csv")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(
        numbers(io.StringIO(done.stdout))[:, 2:].T, fespde.load(STORED).predict(x)
    )
