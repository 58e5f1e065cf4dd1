import signal
from functools import partial

import numpy as np
import pytest
from problems import measured, rms, unit_space, whole

import fespde

METHODS = {
    "natural": fespde.SVI(start="prior", samples=80),
    "adam": fespde.SVI(optimizer="adam", start="prior", max_iterations=30, calibrate=False),
    "laplace": fespde.Laplace(samples=80),
}


def run(name, path=None, stop_in=None, seed=0):
    """The mean, std and samples; or None, after SIGTERM in the second step of a stage."""
    space = unit_space(8)
    model, _ = measured(fespde.Matern(space, 0.4, 1.0, mean=0.0), 30, 0.02, "pressure")

    def progress(stage, record):
        if (stage, record["iteration"], space.comm.rank) == (stop_in, 2, space.comm.size - 1):
            signal.raise_signal(signal.SIGTERM)

    prior = fespde.Matern(space, 0.4, mean=0.0)
    try:
        result = fespde.infer(
            prior, model, METHODS[name], seed=seed, progress=progress, checkpoint=path
        )
    except KeyboardInterrupt:
        return None
    return whole(space, np.column_stack([result.mean, result.std, result.samples]))


@pytest.mark.parametrize(
    ("name", "stage"),
    [("natural", "svi"), ("natural", "error bars"), ("adam", "svi"), ("laplace", "mode")],
)
def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, name, stage):
    path = tmp_path / "checkpoint"
    assert run(name, path, stage) is None
    np.testing.assert_allclose(run(name, path), run(name), atol=1e-9)


def test_a_run_stopped_on_two_ranks_goes_on_on_one(tmp_path, on_ranks):
    path = tmp_path / "checkpoint"
    assert on_ranks(2, run, "natural", path, "svi") is None
    resumed, straight = run("natural", path), run("natural")
    assert rms((resumed[:, 0] - straight[:, 0]) / straight[:, 1]) < 0.1


def test_another_runs_checkpoint_and_a_damaged_one_are_refused(tmp_path):
    path = tmp_path / "checkpoint"
    run("laplace", path, "mode")
    with pytest.raises(fespde.InputError, match="another problem"):
        run("laplace", path, seed=1)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(fespde.InputError, match="damaged"):
        run("laplace", path)


def test_a_stopped_variogram_iteration_goes_on_to_the_same_result(tmp_path, monkeypatch):
    model, _ = measured(fespde.Matern(unit_space(12), 0.4, 1.0, mean=0.0), 150, 0.1)
    iterate = partial(fespde.iterate_variogram, model, max_iterations=2, tolerance=0)
    straight, predict = iterate(), model.predict

    def stop_once(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGTERM)
        return predict(*arguments)

    monkeypatch.setattr(model, "predict", stop_once)
    with pytest.raises(KeyboardInterrupt):
        iterate(checkpoint=tmp_path / "checkpoint")
    resumed = iterate(checkpoint=tmp_path / "checkpoint")
    np.testing.assert_allclose(resumed.field, straight.field, atol=1e-9)
    assert resumed.variogram.range == pytest.approx(straight.variogram.range)
