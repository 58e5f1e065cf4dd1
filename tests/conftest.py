import fcntl
import gc
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest

from fespde import launch as launching  # sets the thread counts before NumPy starts

# Most kernels run once on a small mesh, and Firedrake keeps their code without loopy's help.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(100_000)  # compiling a form makes millions of small objects

TESTS = Path(__file__).parent
# Taken before MPI starts in this process: its variables would confuse a nested mpirun.
ENVIRONMENT = os.environ | launching.ALLOW_ROOT | {"PYTHONPATH": str(TESTS)}


# Ranks that share the cores with another worker's test lose a time slice at every message. So each
# test holds a shared lock, and mpirun an exclusive one. The gate keeps it from waiting for ever.
CORES, GATE = (os.open(path, os.O_RDONLY) for path in (__file__, TESTS / "on_rank.py"))


def take_cores(mode):
    fcntl.flock(CORES, fcntl.LOCK_UN)
    fcntl.flock(GATE, fcntl.LOCK_EX)
    fcntl.flock(CORES, mode)
    fcntl.flock(GATE, fcntl.LOCK_UN)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    take_cores(fcntl.LOCK_SH)
    try:
        return (yield)
    finally:
        fcntl.flock(CORES, fcntl.LOCK_UN)


@contextmanager
def all_cores():
    take_cores(fcntl.LOCK_EX)
    try:
        yield
    finally:
        fcntl.flock(CORES, fcntl.LOCK_SH)


def under_mpirun(ranks, *command):
    return launching.on_ranks(launching.mpirun(), ranks, list(map(str, command)))


def launch(*command, ranks=1, cwd=None):
    """Run a command, under mpirun if there are several ranks."""
    command = under_mpirun(ranks, *command) if ranks > 1 else list(map(str, command))
    options = {"env": ENVIRONMENT, "cwd": cwd, "capture_output": True, "text": True}
    with all_cores() if ranks > 1 else nullcontext():
        return subprocess.run(command, **options, timeout=900, check=False)


@pytest.fixture(scope="session")
def teams():
    """The running mpirun of each size. Starting one takes longer than most tests do."""
    running = {}
    yield running
    for team in running.values():
        output = team.communicate(timeout=120)[0]
        assert team.returncode == 0, output


@pytest.fixture
def on_ranks(tmp_path, teams):
    """on_ranks(n, function, *arguments): rank 0's result of a test module's function on n ranks."""

    def start(ranks):
        command = under_mpirun(ranks, sys.executable, TESTS / "on_rank.py")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, **pipes, env=ENVIRONMENT, text=True)

    def run(ranks, function, *arguments):
        exchange, output = tmp_path / "exchange.pickle", []
        exchange.write_bytes(pickle.dumps((function, arguments)))
        with all_cores():
            team = teams.pop(ranks, None) or start(ranks)
            print(exchange, file=team.stdin, flush=True)
            for line in team.stdout:
                if f"answered {exchange}" in line:
                    teams[ranks] = team
                    return pickle.loads(exchange.read_bytes())
                output.append(line)
        pytest.fail("".join(output))

    return run


@pytest.fixture
def shared_data():
    folder = TESTS.parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder
