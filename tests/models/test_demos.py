"""The demos that state their own PDE, against published and exact solutions."""

import runpy
import sys

import numpy as np
import pytest
from conftest import TESTS

import fespde

DEMOS = TESTS.parent / "demos"


def test_the_pumping_test_finds_the_published_values(shared_data, monkeypatch):
    script = DEMOS / "pumping_test.py"
    assert len(script.read_text(encoding="utf-8").splitlines()) <= 40
    monkeypatch.setattr(sys, "argv", ["", str(shared_data / "pumping" / "oude_korendijk")])
    # Its 200 solves would be most of the time, and change no estimate.
    monkeypatch.setattr("fespde.inference.checks.checks.pareto_checks", lambda *_: [])
    estimates = runpy.run_path(script)["posterior"].summary.estimates
    for name, published in {"T": 5.35e-3, "S": 1.78e-4}.items():
        low, high = estimates[name].interval
        assert estimates[name].value == pytest.approx(published, rel=0.03)
        assert 0.7 * published < low < published < high < 1.3 * published


def test_a_uniform_block_consolidates_as_terzaghi_says(monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    demo, k, E = runpy.run_path(DEMOS / "poroelasticity.py"), 0.7, 2.0
    nu, depths, t = demo["POISSON_RATIO"], np.array([0.0, 0.25, 0.5, 1.0]), 0.225
    M, modes = E * (1 - nu) / ((1 + nu) * (1 - 2 * nu)), np.pi * (np.arange(20) + 0.5)
    amplitudes = 2 / modes * np.exp(-(modes**2) * k * M * t)
    pressure = np.sin(np.outer(depths, modes)) @ amplitudes
    settlement = (1 - np.sum(amplitudes / modes)) / M

    points, times = np.column_stack([np.full(4, 0.4), 1 - depths]), {"time": np.full(4, t)}
    sets = [
        fespde.Observations(points, np.zeros(4), "pressure", columns=times),
        fespde.Observations(points, np.zeros((4, 2)), "displacement", columns=times).select([0]),
    ]
    space = demo["prior_on"]([2, 24]).space
    x = space.interpolate({"ln_permeability": np.log(k), "ln_stiffness": np.log(E)})
    coarse, fine = (demo["consolidation"](space, sets, n).predict(x).values for n in (20, 40))
    # Backward Euler's error is proportional to the step.
    np.testing.assert_allclose(2 * fine - coarse, [*pressure, 0, -settlement], atol=1e-3)
