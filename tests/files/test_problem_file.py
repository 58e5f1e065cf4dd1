import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fespde
from fespde import InputError
from fespde.files.problem.keys import checked_keys
from fespde.files.problem.problem import read_problem

PROBLEM = """
[mesh]
shape = "rectangle"
bounds = [[0, 2], [0, 1]]
cells = [4, 3]

[model]
type = "direct"

[prior]
range = 0.5
mean = 1

[[observations]]
file = "wells.csv"
noise = 0.1

[inference]
method = "map"
max_iterations = 7
seed = 3
"""
OWN_MODEL = """
from pathlib import Path
import fespde.solvers

def make(space, observations, gain: float, table: Path | None = None):
    model = fespde.solvers.Direct(space, observations)
    model.keys = gain, table
    return model

def nothing(space, observations):
    pass
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "wells.csv").write_text("x,y,value\n0.5,0.5,1\n2,1,3\n")
    (tmp_path / "far.csv").write_text("x,y,value\n0.5,0.5,NA\n1,1,1\n\n2.2,1,3\n9,9,9\n")
    (tmp_path / "signal.py").write_text(OWN_MODEL)

    def read(text=PROBLEM, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return read_problem(tmp_path / "problem.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_keys_reach_their_objects(read, encoding):
    problem = read("# Süd\r\n" + PROBLEM.replace("\n", "\r\n"), encoding)
    assert problem.space.unknowns == 5 * 4
    assert (problem.method, problem.seed) == (fespde.MAP(max_iterations=7), 3)
    assert list(problem.prior.learned) == ["std"]
    np.testing.assert_array_equal(problem.prior.mean, 1)
    (wells,) = problem.model.observations
    assert (wells.values.tolist(), wells.quantity, wells.noise) == ([1, 3], "field", 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[prior]", "[priors]", "Did you mean 'prior'"),
        ("[mesh]", "seed = 1\n[mesh]", "'seed' is in no section"),
        ('[model]\ntype = "direct"', "", r"\[model\] is missing"),
        ("[prior]", "[[prior]]", r"write \[prior\] once"),
        ("range = 0.5", "range = 0,5", "line 11.*`range = 0,5`"),
        ("wells.csv", r"data\wells.csv", "paths with /"),
        ("range", "rnage", r"\[prior\]: unknown key 'rnage'. Did you mean 'range'"),
        ("range = 0.5", 'tpye = "matern"', "Did you mean 'type'"),
        ("range = 0.5", 'type = "mattern"', "Did you mean 'matern'"),
        ("range = 0.5", 'kappa2 = "low"', 'kappa2 = "low": expected number'),
        ("range = 0.5", "range = true", "range = true: should be a number"),
        ("range = 0.5", "range = nan", "finite"),
        ("range = 0.5", "std = -1", r"\[prior\].*std.*positive"),
        ('"rectangle"', '"rectangel"', "Did you mean 'rectangle'"),
        ('shape = "rectangle"', "", r"\[mesh\]: needs one key such as file"),
        ("cells = [4, 3]", "", "'cells' is missing"),
        ("cells = [4, 3]", "cells = [4, 2.5]", r"cells = \[4, 2.5\]: entry 2"),
        ("[model]", "[field]\ndegree = 3\n[model]", r"\[field\].*1 or 2"),
        ('"direct"', '"drect"', "Did you mean 'direct'"),
        ('"direct"', '"direct"\nsource = 1', r"\[model\]: unknown key 'source'"),
        ('"direct"', '"darcy"', "'quantity' is missing"),
        ("noise = 0.1", "noise = -0.1", r"\[\[observations\]\] number 1: noise = -0.1.*than 0"),
        ("noise = 0.1", 'quantity = "head"', "no quantity 'head'"),
        ("max_iterations", "iterations", "Did you mean 'max_iterations'"),
        ('"map"', '"lapalce"', "Did you mean 'laplace'"),
        ("seed = 3", "seed = -3", "seed = -3"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(InputError, match=rf"problem\.toml.*{message}"):
        read(PROBLEM.replace(old, new))


def test_points_outside_the_mesh_are_named_by_their_lines(read):
    with pytest.raises(InputError, match=r"far\.csv, lines 5, 6: the point \(2\.2, 1\)"):
        read(PROBLEM.replace("wells.csv", "far.csv"))


def test_sets_from_one_file_get_names_of_their_own(read):
    problem = read(PROBLEM + '[[observations]]\nfile = "wells.csv"\n')
    assert [each.name for each in problem.model.observations] == ["wells.csv (1)", "wells.csv (2)"]


def test_a_model_beside_the_problem_file(read, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())

    def with_model(name, keys=""):
        text = PROBLEM.replace("noise = 0.1", 'quantity = "field"')
        return read(text.replace('"direct"', f'"{name}"\n{keys}'))

    problem = with_model("signal:make", 'gain = 2\ntable = "far.csv"')
    assert problem.model.keys == (2.0, tmp_path / "far.csv")
    names = {"problem.toml", "wells.csv", "signal.py", "far.csv"}
    assert {path.name for path in problem.inputs} == names
    assert isinstance(with_model("fespde.solvers:Direct").model, fespde.solvers.Direct)
    for name, message in {
        "signal:make": "'gain' is missing",
        "signal:maek": "Did you mean 'make'",
        "signal:nothing": "must return a model",
        "absent:make": "found no module 'absent'",
    }.items():
        with pytest.raises(InputError, match=message):
            with_model(name)


@dataclass
class Layer:
    range: float


def later_prior(space, layers: list[Layer], link: Literal["exp"] = "exp", mask: Path | None = None):
    pass


def test_a_signature_is_all_that_new_keys_need():
    keys = checked_keys(later_prior, {"layers": [{"range": 1}], "mask": "a.png"}, 1)
    assert keys == {"layers": [Layer(1.0)], "mask": Path("a.png")}
    with pytest.raises(InputError, match="expected 'exp'"):
        checked_keys(later_prior, {"layers": [], "link": "log"}, 1)
    with pytest.raises(InputError, match="'rnage'"):
        checked_keys(later_prior, {"layers": [{"range": 1, "rnage": 2}]}, 1)


scalars = st.sampled_from([True, -1, 0, 1, 2, 0.5, "", "west", "map", "a:b", ".", "wells.csv"])
values = st.recursive(
    scalars.map(json.dumps) | st.sampled_from(["nan", "inf", "2024-01-01"]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{ x = {item} }}")
    ),
    max_leaves=4,
)
KEYS = {
    "[mesh]": ["shape", "file", "bounds", "cells", "boundaries", "comm"],
    "[model]": ["type"],
    "[prior]": ["type", "range", "std", "mean", "kappa2", "angle", "space"],
    "[[observations]]": ["file", "quantity", "noise", "columns", "no_data", "decimal", "name"],
    "[inference]": ["method", "max_iterations", "seed"],
}


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(st.sampled_from([(section, key) for section in KEYS for key in KEYS[section]]), values)
def test_any_value_is_taken_or_refused(read, tmp_path, place, value):
    section, key = place
    lines = [line for line in PROBLEM.split("\n") if not line.startswith(f"{key} =")]
    lines.insert(lines.index(section) + 1, f"{key} = {value}")
    if key == "type" and section != "[model]":
        lines.insert(lines.index("[model]") + 1, 'type = "direct"')
    try:
        assert np.isfinite(read("\n".join(lines)).prior.mean).all()
    except InputError as error:
        assert str(error).startswith(str(tmp_path))
