import errno
import fcntl
import io
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import launch
from mpi4py import MPI

import fespde
from fespde.cli import run
from fespde.cli.main import main
from fespde.fem import memory
from fespde.inference.core import checkpoint
from fespde.inference.core import progress as display

FESPDE = Path(sys.executable).with_name("fespde")
DEMO = Path(__file__).parents[2] / "demos" / "examples" / "aquifer" / "problem.toml"
PROBLEM = """
[mesh]
shape = "rectangle"
bounds = [[0, 2], [0, 1]]
cells = [8, 4]
[model]
type = "direct"
[prior]
range = 1.0
std = 2.0
mean = 0.0
[[observations]]
file = "wells.csv"
noise = 0.01
"""
WELLS = "x,y,value\n0.5,0.5,1\n1.5,0.25,-2\n1,1,NA\n0.25,1,0.5\n"
FAILING_MODEL = """
def make(space, observations):
    if space.comm.rank == 1:
        1 / 0
    space.comm.barrier()
"""
KILLED = """
import os, signal
from fespde.cli.main import main
from fespde.inference.core import checkpoint

checkpoint.INTERVAL, writes = 0, []
def fsync(_):
    writes.append(1)
    if len(writes) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
main("run problem.toml -o out".split())
"""


def write_problem(folder):
    (folder / "problem.toml").write_text(PROBLEM)
    (folder / "wells.csv").write_text(WELLS)
    return folder


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def numbers(source):
    return np.loadtxt(source, delimiter=",", skiprows=1)


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run a command line in a folder that holds the problem; check its status; give its output."""
    monkeypatch.chdir(write_problem(tmp_path))

    def command(line, status=0):
        code, output = main(line.split()), capfd.readouterr()
        assert code == status, output.err
        if status == 2:
            assert output.err.count("fespde: error:") == 1
        return output

    return command


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_problem(tmp_path_factory.mktemp("finished"))
    done = launch(FESPDE, "run", "problem.toml", "-o", "out", ranks=2, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder / "out", done


def test_run_on_two_ranks_speaks_once_and_writes_everything(finished):
    out, done = finished
    assert done.stdout.endswith("Report: out/report.html\n")
    assert done.stdout.count("Report:") == done.stderr.count("skipped 1 row") == 1
    names = {"result.h5", "result.vtu", "history.csv", "summary.json", "report.html", "run.json"}
    assert set(contents(out)) == names
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"] and summary["unknowns"] == 45
    assert 0 < summary["seconds"]["setup"] < summary["seconds"]["total"]
    assert any("wells.csv: skipped 1 row" in warning for warning in summary["warnings"])


def test_predict_prints_only_its_table_in_input_order(command, finished):
    Path("points.csv").write_text("name;Y;X\nb;0,25;1,5\nfar;0;0\na;0,5;0,5\n")
    text = command(f"predict {finished[0]} points.csv").out
    assert text.startswith("x,y,mean,std\n")
    table = numbers(io.StringIO(text))
    assert table[:, :2].tolist() == [[1.5, 0.25], [0, 0], [0.5, 0.5]]
    # A precise measurement leaves its own value and noise.
    np.testing.assert_allclose(table[[0, 2], 2], [-2, 1], atol=0.01)
    np.testing.assert_allclose(table[[0, 2], 3], 0.01, rtol=0.2)
    assert table[1, 3] > 1

    Path("points.csv").write_text("x,y\n1,1\n1,1.5\n")
    refused = command(f"predict {finished[0]} points.csv", 2)
    assert refused.out == "" and "points.csv, line 3: the point (1, 1.5)" in refused.err
    assert "result.h5" in command("predict . points.csv", 2).err


def test_a_finished_run_is_never_overwritten(command, finished):
    shutil.copytree(finished[0], "out")
    assert "already holds a run" in command("run problem.toml -o out", 2).err
    assert "already finished" in command("run problem.toml -o out --resume").out
    edit("wells.csv", "-2", "-3")
    assert "wells.csv changed" in command("run problem.toml -o out --resume", 2).err
    assert contents("out") == contents(finished[0])
    assert "is a file" in command("run problem.toml -o wells.csv", 2).err
    Path("out/run.json").unlink()
    assert "already holds a run" in command("run problem.toml -o out --resume", 2).err


def test_a_folder_gives_back_its_problem(command, finished):
    shutil.copytree(finished[0], "out")
    edit("wells.csv", "-2", "-3")
    with pytest.raises(fespde.InputError, match=r"wells\.csv changed"):
        run.RunFolder(Path("out")).problem()
    Path("problem.toml").unlink()  # so the original is found
    assert run.RunFolder(Path("out")).problem().model.observations[0].values[1] == -2


def test_a_folder_in_use_is_refused(command):
    Path("out").mkdir()
    other_run = os.open("out", os.O_RDONLY)
    fcntl.flock(other_run, fcntl.LOCK_EX)
    assert "another run is writing" in command("run problem.toml -o out", 2).err
    os.close(other_run)


def test_an_interrupted_run_goes_on_to_the_same_result(command, monkeypatch):
    edit("problem.toml", "std = 2.0\n", "")
    assert "Learned std = " in command("run problem.toml -o whole --resume").out
    with monkeypatch.context() as patch:
        patch.setattr(display._Lines, "__call__", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert "--resume" in command("run problem.toml -o out", 130).err
    assert "add --resume" in command("run problem.toml -o out", 2).err
    edit("problem.toml", "noise = 0.01", "noise = 0.02")
    assert "problem.toml changed" in command("run problem.toml -o out --resume", 2).err
    edit("problem.toml", "noise = 0.02", "noise = 0.01")
    assert "Going on" in command("run problem.toml -o out --resume").out
    np.testing.assert_allclose(fespde.load("out").mean, fespde.load("whole").mean, atol=1e-8)


def test_a_run_that_is_killed_while_it_writes_goes_on(command, tmp_path):
    edit("problem.toml", "std = 2.0\n", "")
    killed = launch(sys.executable, "-c", KILLED, cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL and list(Path("out").glob(".*.partial"))
    assert "Going on" in command("run problem.toml -o out --resume").out
    command("run problem.toml -o whole")
    assert set(contents("out")) == set(contents("whole"))
    np.testing.assert_allclose(fespde.load("out").samples, fespde.load("whole").samples, atol=1e-6)


def test_a_run_goes_on_after_a_full_disk(command, monkeypatch):
    edit("problem.toml", "std = 2.0\n", "")
    real, room = os.fsync, iter([True] * 3)

    def fsync(descriptor):
        if not next(room, False):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "INTERVAL", 0)
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in command("run problem.toml -o out", 2).err
    assert set(contents("out")) == {"run.json", "checkpoint.npz"}
    assert "Going on" in command("run problem.toml -o out --resume").out


def test_a_problem_too_large_for_the_memory_is_refused(command, monkeypatch):
    assert "Memory: at least 0.3 GB" in command("check problem.toml").out
    with monkeypatch.context() as patch:
        patch.setenv("FESPDE_MEMORY_GB", "0.2")
        assert "and there are 0.2 GB" in command("run problem.toml -o out", 2).err
    edit("problem.toml", "[8, 4]", "[999999, 999999]")
    assert "1,000,000,000,000 unknowns need at least" in command("run problem.toml -o out", 2).err


def test_a_batch_systems_memory_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text("123456\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    assert memory.available_bytes(MPI.COMM_SELF) == 123456


def test_every_example_is_ready_to_run(command):
    names = [line.split()[0] for line in command("example").out.splitlines()]
    assert {"aquifer", "kriging"} <= set(names)
    for name in names:
        command(f"example {name} new/{name}")
        assert "Warning" not in command(f"check new/{name}/problem.toml").err
    assert "already exists" in command("example aquifer .", 2).err
    assert not Path("aquifer.msh").exists()
    assert "Did you mean 'aquifer'" in command("example aquifier", 2).err


def test_the_bar_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with display.progress_display() as progress:
        progress("[mean]", {"iteration": 3, "limit": 50, "misfit": 12.5})
        progress("error bars", {"iteration": 1, "limit": 9})
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("[mean]", "3/3", "misfit 12.5", "error bars", "━"))


def test_simulate_measures_a_given_field_with_the_stated_noise(command):
    points = np.random.default_rng(0).random((2000, 2)) * [2, 1]
    np.savetxt("wells.csv", points, header="x y")
    Path("plane.csv").write_text("x,y,value\n0,0,1\n2,0,7\n0,1,0\n2,1,6\n")
    command("simulate problem.toml -o made --field plane.csv")
    wells, truth = numbers("made/wells.csv"), numbers("made/true_field.csv")
    np.testing.assert_array_equal(wells[:, :2], points)
    np.testing.assert_allclose(truth[:, 2], 1 + truth[:, :2] @ [3, -1], atol=1e-12)
    noise = wells[:, 2] - (1 + points @ [3, -1])
    assert abs(noise.mean()) < 4 * 0.01 / 2000**0.5
    assert noise.std() == pytest.approx(0.01, rel=4 / 4000**0.5)
    Path("plane.csv").write_text("x,y,value\n10,0,1\n12,1,7\n")
    assert "Check the units" in command("simulate problem.toml -o far --field plane.csv", 2).err


def test_simulate_draws_from_the_prior_and_overwrites_nothing(command):
    for name, seed in {"a": 1, "b": 1, "c": 2}.items():
        command(f"simulate problem.toml -o {name} --seed {seed}")
    assert contents("a") == contents("b") != contents("c")
    command("simulate problem.toml -o d --field a/true_field.csv")
    assert contents("d")["true_field.csv"] == contents("a")["true_field.csv"]
    assert "wells.csv already exists" in command("simulate problem.toml -o .", 2).err
    assert Path("wells.csv").read_text() == WELLS and not Path("true_field.csv").exists()
    edit("problem.toml", "noise = 0.01", "")
    assert "--noise" in command("simulate problem.toml -o e", 2).err
    command("simulate problem.toml -o e --seed 1 --noise 0.01")
    assert contents("e") == contents("a")


def test_check_describes_the_demo(command):
    shown = command(f"check {DEMO}").out
    for text in ("Boundaries: east, rock, west", "Regions: aquifer", "pressure at 60 points"):
        assert text in shown
    edit("problem.toml", "noise = 0.01", "")
    edit("problem.toml", "range = 1.0", "")
    assert "learned: the field, range, noise of wells.csv" in command("check problem.toml").out


def test_bad_arguments(command):
    assert "--output" in command("run problem.toml", 2).err
    assert "--seed" in command("simulate problem.toml -o out --seed -1", 2).err
    assert "Did you mean 'problem.toml'" in command("run problm.toml -o out", 2).err
    assert not Path("out").exists()


def test_two_copies_of_two_ranks_give_the_same_result(command, tmp_path, finished):
    assert "divide" in command("run problem.toml -o out --copies 2", 2).err
    done = launch(FESPDE, "run", "problem.toml", "-o", "out", "--copies", 2, ranks=4, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(
        fespde.load("out").samples, fespde.load(finished[0]).samples, atol=1e-5
    )


def test_bad_input_on_two_ranks_is_one_message(command, tmp_path):
    edit("wells.csv", "1.5,", "2.5,")
    done = launch(FESPDE, "run", "problem.toml", "-o", "out", ranks=2, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("wells.csv, line 3") == 1
    assert "Traceback" not in done.stderr and not Path("out").exists()


def test_an_exception_on_one_rank_ends_all(command, tmp_path):
    Path("mine.py").write_text(FAILING_MODEL)
    edit("problem.toml", '"direct"', '"mine:make"')
    edit("problem.toml", "noise = 0.01", 'quantity = "field"')
    done = launch(FESPDE, "check", "problem.toml", ranks=2, cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.count("ZeroDivisionError") == 1


def test_help_and_setup_import_nothing_heavy():
    script = """
import sys
from fespde.cli.main import main
assert main(["--help"]) == main(["run", "--help"]) == main(["setup"]) == 0
assert not {"numpy", "firedrake", "mpi4py", "pydantic"} & sys.modules.keys()
sys.modules["firedrake"] = None
sys.exit(main(["check", "problem.toml"]))
"""
    done = launch(sys.executable, "-c", script)
    assert done.returncode == 2, done.stderr
    assert done.stderr.endswith("Firedrake is not installed. Run `fespde setup` to build it.\n")
