"""`forecast` and `validate`, and the noise's keys in the other commands."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fespde
from fespde.cli.main import main

MESH = '[mesh]\nshape = "rectangle"\nbounds = [[0, 1], [0, 1]]\ncells = [6, 6]\n'
DIRECT = MESH + '[model]\ntype = "direct"\n'
KRIGING = f"""{DIRECT}[prior]\nrange = 0.6\nstd = 1.0\n[[observations]]\nfile = "zinc.csv"
columns = {{ x = "East", y = "North", value = "Zinc" }}\ntransform = "log"\nnoise = 0.2\n"""
CLOCK = """
import numpy as np, fespde

def make(space, sets):
    rows = [np.c_[s.columns["well"] == "A", s.columns["time"]] for s in sets]
    J = np.vstack(rows)
    slopes = {"a": J[:, 0], "b": J[:, 1]}
    level = lambda x: J @ [x["a"], x["b"]]
    return fespde.NumPyModel(space, sets, level, jacobian=lambda x: slopes, linear=True)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 24))
    zinc = [f"{z:.3g}" if z > 40 else "<40" for z in np.exp(rng.normal(4 + np.sin(5 * x), 0.2))]
    rows = (f"W{k % 3},{x[k]},{y[k]},{zinc[k]}\n" for k in range(24))
    Path("zinc.csv").write_text("Well ID,East,North,Zinc (mg/kg)\n" + "".join(rows))

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else out

    return run


def columns(text):
    heads, *rows = csv.reader(io.StringIO(text))
    return dict(zip(heads, map(np.array, zip(*rows, strict=True)), strict=True))


def test_a_transformed_field_is_answered_in_the_users_units(run):
    Path("p.toml").write_text(KRIGING)
    limits = Path("zinc.csv").read_text().count("<")
    assert f"noise 0.2, on a log scale, {limits} limits" in run("check p.toml")
    run("run p.toml -o out")
    posterior, page = fespde.load("out"), Path("out/report.html").read_text()
    (fit,) = posterior.fits
    assert fit.observations.errors.transform == "log"
    assert np.array_equal(np.isnan(fit.held_out), fit.observations.bounds != 0)
    assert "Posterior median (mg/kg)" in page and "95% intervals hold" in page

    Path("new.csv").write_text("id;x;y\n007;0,2;0,5\n007;0,2;0,5\n=1+1;0,9;0,1\n")
    mean, std = posterior.predict([[0.2, 0.5], [0.2, 0.5], [0.9, 0.1]])
    field = {k: c.astype(float) for k, c in columns(run("predict out new.csv")).items()}
    assert [*field] == ["x", "y", "median", "low", "high", "mean", "std"]
    assert [field["mean"], np.log(field["high"])] == pytest.approx(
        np.array([mean, mean + 1.96 * std]), 1e-4
    )
    chance = columns(run("exceedance out --above 100 --points new.csv"))["probability"]
    assert chance.astype(float) == pytest.approx(stats.norm.sf(np.log(100), mean, std), abs=1e-6)

    new, law = (
        columns(run("forecast out new.csv")),
        stats.lognorm(np.hypot(std, 0.2), 0, np.exp(mean)),
    )
    assert [*new] == ["id", "x", "y", "median", "low", "high", "mean", "std"]
    assert new["id"].tolist() == ["007", "007", "'=1+1"]
    assert np.array([new["mean"], new["std"]], float) == pytest.approx(
        np.array([law.mean(), law.std()]), 1e-5
    )
    assert len(columns(run("forecast out zinc.csv"))["East"]) == 24
    Path("far.csv").write_text("x,y\n0.5,0.5\n3,3\n")
    assert "far.csv, line 3" in run("forecast out far.csv", 2)


def test_validate_prints_each_fold_and_overwrites_no_picture(run):
    Path("p.toml").write_text(KRIGING)
    Path("validation.png").write_text("mine")
    out = run("validate p.toml --by Well")
    assert [line.split()[:3] for line in out.splitlines()[1:4]] == [
        ["well", f"W{k}", "8"] for k in range(3)
    ]
    assert "Picture: validation-2.png" in out and Path("validation.png").read_text() == "mine"
    assert "already exists" in run("validate p.toml -o validation.png", 2)


def test_forecast_gives_vectors_that_the_run_did_not_measure(run):
    flow = '[model]\ntype = "darcy"\npressure = { west = 1.0, east = 0.0 }\n'
    prior = "[prior]\nrange = 0.6\nstd = 0.01\nmean = 0.0\n"
    prior += '[inference]\nmethod = "laplace"\nsamples = 16\n'
    data = '[[observations]]\nfile = "heads.csv"\nquantity = "pressure"\nnoise = 0.02\n'
    Path("p.toml").write_text(MESH + flow + prior + data)
    Path("heads.csv").write_text("x,y,value\n0.2,0.5,0.8\n0.7,0.3,0.3\n")
    run("run p.toml -o out")
    assert "--noise" in run("forecast out heads.csv --quantity velocity", 2)
    new = columns(run("forecast out heads.csv --quantity velocity --noise 0.5"))
    assert new["component"].tolist() == ["ux", "uy"] * 2
    assert new["mean"].astype(float) == pytest.approx([1, 0, 1, 0], abs=1e-3)
    assert new["std"].astype(float) == pytest.approx(0.5, abs=1e-3)


def test_forecast_takes_wells_and_times_with_no_place(run):
    Path("clock.py").write_text(CLOCK)
    Path("p.toml").write_text(
        '[model]\ntype = "clock:make"\n[unknowns.a]\ntype = "scalar"\nmedian = 0\nstd = 100\n'
        '[unknowns.b]\ntype = "scalar"\nmedian = 0\nstd = 100\n'
        '[[observations]]\nfile = "log.csv"\nquantity = "level"\nnoise = 0.01\n'
    )
    Path("log.csv").write_text("well,time (min),value\nA,1,7\nA,2,9\nB,1,2\nB,3,6\n")
    run("run p.toml -o out")
    Path("new.csv").write_text("well,time\nB,10\nA,0\n")
    new = columns(run("forecast out new.csv"))
    assert new["time"].tolist() == ["10", "0"]
    assert new["mean"].astype(float) == pytest.approx([20, 5], abs=1e-4)
    Path("new.csv").write_text("well,time (h)\nB,10\n")
    assert "is in h, but log.csv has min" in run("forecast out new.csv", 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("tail = 4", "Did you mean 'tails'"),
        ("relative = 5", "write 0.05 for 5%"),
        ("noise = 0", "greater than 0"),
        ('within = "wel"', "Did you mean 'well'"),
    ],
)
def test_wrong_noise_keys_are_refused(run, keys, message):
    Path("d.csv").write_text("x,y,well,value\n0.2,0.5,A,1\n0.7,0.3,B,2\n")
    Path("p.toml").write_text(f'{DIRECT}[[observations]]\nfile = "d.csv"\n{keys}\n')
    assert message in run("check p.toml", 2)


def test_simulate_draws_the_noise_as_stated(run):
    Path("d.csv").write_text("x,y,well\n" + "".join(f"0.5,0.5,{k // 2}\n" for k in range(4000)))
    forms = [
        "noise = 0\nrelative = 0.1",
        "noise = 0.2\ntails = 3",
        'noise = 0.1\nwithin = "well"\ncorrelated = 0.2\ntransform = "log"',
    ]
    Path("p.toml").write_text(
        DIRECT + "".join(f'[[observations]]\nfile = "d.csv"\n{f}\n' for f in forms)
    )
    run("simulate p.toml -o out --truth field=3")
    share, heavy, paired = (
        columns(Path(f"out/{k}-d.csv").read_text())["value"].astype(float) for k in (1, 2, 3)
    )
    assert stats.kstest(share, stats.norm(3, 0.3).cdf).pvalue > 1e-3
    assert stats.kstest(heavy, stats.t(3, 3, 0.2).cdf).pvalue > 1e-3
    errors = np.log(paired).reshape(-1, 2) - 3
    assert errors.T @ errors / 2000 == pytest.approx(0.04 + 0.01 * np.eye(2), abs=0.005)
