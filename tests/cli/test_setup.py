"""Set-up's logic, on stacks that take no time to build. `make check-packaging` uses real ones."""

import os
import subprocess
import sys
import sysconfig
import threading
import venv
from pathlib import Path

import pytest
from conftest import ENVIRONMENT, launch
from rich.console import Console

from fespde import InputError
from fespde import launch as launching
from fespde.cli import doctor, setup
from fespde.cli.example import example
from fespde.cli.main import main
from fespde.cli.stack import conda, debian, link, versions
from fespde.cli.stack.steps import Build, Step

PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"


def program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def packages_of(prefix):
    return Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))


def finish(build):
    build.folder.mkdir(parents=True)
    for step in build.steps:
        (build.folder / f"{step.name}.done").touch()


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Pretend to run in a new virtual environment, with an empty cache and nothing on PATH."""
    here = tmp_path / "my venv"
    venv.create(here, symlinks=True)
    monkeypatch.setenv("FESPDE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(sys, "prefix", str(here))
    for module in (link, setup):
        monkeypatch.setattr(module, "link_file", lambda: packages_of(here) / "fespde-stack.pth")
    monkeypatch.setattr(setup.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(setup.kernels, "build", lambda folder: Build(folder, here, []))
    monkeypatch.setattr(debian, "missing_packages", lambda packages: [])
    return here


@pytest.fixture
def micromamba(tmp_path):
    """One that notes its arguments, and makes an environment whose programs do the same."""
    calls, model = tmp_path / "calls", tmp_path / "model"
    for name in ("python", "mpirun"):
        program(model / "bin" / name, f'echo {name} "$@" "CC=$CC" "PETSC=$PETSC_DIR" >> {calls}')
    (model / "bin" / PYTHON).symlink_to(Path(sys.executable).resolve())
    (model / "conda-meta").mkdir()
    (packages_of(model) / "firedrake").mkdir(parents=True)
    program(tmp_path / "bin" / "micromamba", f'echo "$@" >> {calls}; /bin/cp -a {model} "$7"')
    return calls


def test_a_build_goes_on_after_a_failure_and_overlaps_its_steps(tmp_path):
    calls, both = [], threading.Barrier(2, timeout=60)

    def first(shell):
        calls.append("first")
        both.wait()

    def second(shell):
        calls.append("second")
        if fails := calls.count("second") == 1:
            both.wait()
        shell.run("sh", "-c", f"echo no space left; exit {int(fails)}")

    steps = [Step("a", "a", first), Step("b", "b", second, beside=True)]
    build = Build(tmp_path, tmp_path, [*steps, Step("c", "c", lambda _: calls.append("third"))])
    with pytest.raises(InputError, match=r"b\.log ends with:(?s:.*)\nno space left"):
        build.run(Console())
    assert not build.finished
    build.run(Console())
    build.run(Console())
    assert sorted(calls) == ["first", "second", "second", "third"]


def test_the_conda_route_builds_once_from_conda_forge_alone(fresh, micromamba, monkeypatch):
    monkeypatch.setenv("PETSC_DIR", "/a/module")
    setup.setup()
    calls = micromamba.read_text()
    assert "--override-channels --channel conda-forge --prefix" in calls
    assert f"python={PYTHON[6:]} pip petsc={versions.PETSC}=real* " in calls
    assert f"firedrake=={versions.FIREDRAKE} CC=mpicc PETSC=\n" in calls
    setup.setup()
    link.link_file().unlink()
    setup.setup()
    assert micromamba.read_text() == calls
    with pytest.raises(InputError, match="set up with the other route"):
        setup.setup("debian")


def test_a_linked_environment_needs_no_activation(fresh, micromamba):
    setup.setup()
    stack = conda.in_cache().environment
    assert (fresh / "bin" / "python").readlink() == stack / "bin" / PYTHON
    assert f"home = {stack / 'bin'}\n" in (fresh / "pyvenv.cfg").read_text()

    def started(code, **variables):
        command = [fresh / "bin" / "python", "-c", f"import os, shutil, sys; {code}"]
        return subprocess.check_output(command, env={"PATH": "/bin"} | variables, text=True).strip()

    assert started("import firedrake; print(*firedrake.__path__)").startswith(str(stack))
    assert started("print(shutil.which('mpicc'))") == str(fresh / "bin" / "mpicc")
    assert started("print(os.environ['OMPI_CC'])") == str(stack / "bin" / "gcc")
    assert started("print(os.environ['OMPI_MCA_mpi_yield_when_idle'])") == "1"

    transport = "print(os.environ.get('OMPI_MCA_btl'))"
    assert started(transport) == "self,vader"
    assert started(transport, OMPI_MCA_btl="tcp") == "tcp"
    # Ranks on two machines must not inherit the choice of the process that launched them.
    rank = "os.environ | dict(OMPI_COMM_WORLD_SIZE='4', OMPI_COMM_WORLD_LOCAL_SIZE='2')"
    child = f"""[sys.executable, '-c', "import os; {transport}"]"""
    assert started(f"os.execve(sys.executable, {child}, {rank})") == "None"

    for number in "01":  # as MPICH's mpirun starts them
        assert not started("print(1)", PMI_SIZE="2", MPI_LOCALNRANKS="2", PMI_RANK=number)
    assert micromamba.read_text().count(f"mpirun -n 2 {fresh / 'bin' / 'python'} -c") == 1


def test_debian_is_the_route_without_conda_and_where_it_is_built_already(fresh, request):
    assert setup._default_route() == "debian"
    with pytest.raises(InputError, match="none of micromamba, mamba and conda is on PATH"):
        setup.setup("conda")
    calls = request.getfixturevalue("micromamba")
    assert setup._default_route() == "conda"
    finish(build := debian.in_cache())
    assert build.folder.name == f"firedrake-2026.10.0-{sysconfig.get_config_var('SOABI')}"
    python = (fresh / "bin" / "python").readlink()
    setup.setup()
    assert link.link_file().read_text().splitlines()[0] == str(packages_of(build.environment))
    assert (fresh / "bin" / "python").readlink() == python and not calls.exists()


def test_a_conda_environment_is_finished_in_place_if_it_holds_the_binaries(fresh, micromamba):
    (fresh / "pyvenv.cfg").unlink()
    (fresh / "conda-meta").mkdir()
    with pytest.raises(InputError, match=r"conda env update --prefix .* --file .*environment\.yml"):
        setup.setup()
    (fresh / "conda-meta" / "petsc4py-3.json").touch()
    (fresh / "bin" / "python").unlink()
    program(fresh / "bin" / "python", f'echo "$@" >> {micromamba}')
    setup.setup()
    assert "firedrake==" in micromamba.read_text() and "create" not in micromamba.read_text()
    assert not conda.in_cache().folder.exists()


def test_setup_does_nothing_where_firedrake_is(fresh, micromamba, monkeypatch):
    monkeypatch.setattr(setup.importlib.util, "find_spec", lambda name: name)
    setup.setup()
    assert not (fresh.parent / "cache").exists() and not link.link_file().exists()


@pytest.mark.parametrize(
    ("user", "missing", "first_words"),
    [(0, ["gfortran"], ["env", "env"]), (1000, ["gfortran"], ["sudo", "sudo"]), (1000, [], [])],
)
def test_sudo_is_used_only_when_it_must_be(tmp_path, monkeypatch, user, missing, first_words):
    commands = []
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.setattr(debian.shutil, "which", lambda name: name)
    monkeypatch.setattr(debian, "missing_packages", lambda packages: missing)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    debian.install_packages(Build(tmp_path, tmp_path, []), Console())
    assert [command[0] for command in commands] == first_words


def test_the_command_starts_without_the_stack():
    heavy = "{'numpy', 'firedrake', 'mpi4py'} & set(sys.modules)"
    code = f"import sys, fespde.cli.main, fespde.cli.setup, fespde.cli.doctor; print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_ranks_that_cannot_see_each_other_stop():
    def start(**variables):
        command, env = [sys.executable, "-c", "import fespde"], ENVIRONMENT | variables
        return subprocess.run(command, env=env, capture_output=True, text=True)

    done = start(PMI_SIZE="4")
    assert done.returncode == 1 and "4 ranks were started, but each is alone" in done.stderr
    assert start(SLURM_STEP_NUM_TASKS="4", SLURM_PTY_PORT="1").returncode == 0


@pytest.mark.parametrize(("running", "strategy"), [(2, None), (3, "nanosleep")])
def test_waiting_ranks_sleep_only_on_a_busy_machine(tmp_path, monkeypatch, running, strategy):
    (load := tmp_path / "loadavg").write_text(f"1.9 1.9 1.9 {running}/310 4242\n")
    monkeypatch.setattr(launching, "_LOAD", load)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(os, "environ", {"OMPI_COMM_WORLD_SIZE": "2"})
    launching.set_defaults()
    assert os.environ.get(launching._SLEEP) == strategy


def test_n_starts_the_ranks(tmp_path):
    example("kriging", tmp_path)
    (tmp_path / "ranks.py").write_text(
        "from fespde import InputError\nfrom mpi4py import MPI\n"
        "raise InputError(f'there are {MPI.COMM_WORLD.size} ranks')"
    )
    with (tmp_path / "problem.toml").open("a") as problem:
        problem.write('quantity = "field"\n[model]\ntype = "ranks:model"\n')
    command = [sys.executable, "-m", "fespde", "run", "-n", 2, "-o", "out", "--", "problem.toml"]
    done = launch(*command, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("there are 2 ranks") == 1, done.stderr


def test_n_is_refused_under_a_launcher(monkeypatch, capsys):
    monkeypatch.setattr("fespde.cli.main.launched_ranks", lambda: 2)
    assert main(["run", "-n", "2", "problem.toml", "-o", "out"]) == 2
    assert "either -n or the launcher" in capsys.readouterr().err


def test_the_doctor_finds_a_wrong_launcher_and_nothing_else(tmp_path, monkeypatch, capsys):
    program(tmp_path / "mpirun", 'shift 2 || exit; exec "$@"')  # starts one rank
    monkeypatch.setattr(doctor, "mpirun", lambda: str(tmp_path / "mpirun"))
    monkeypatch.setattr(doctor.os, "environ", ENVIRONMENT)
    assert main(["doctor"]) == 2
    report = capsys.readouterr().out
    assert report.count("\nok ") == 3 and "FAILED  Run on two ranks" in report
    assert "do not see each other" in report and "Mend: " in report
