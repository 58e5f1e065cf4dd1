import fcntl
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import fespde  # noqa: F401  (sets the thread counts before NumPy starts)

TESTS = Path(__file__).parent
# Taken before MPI starts in this process: its variables would confuse a nested mpirun.
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PYTHONPATH": str(TESTS),
}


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


def launch(*command, ranks=1, cwd=None):
    """Run a command, under mpirun if there are several ranks."""
    if ranks > 1:
        command = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", ranks, *command]
        take_cores(fcntl.LOCK_EX)
    options = {"env": ENVIRONMENT, "cwd": cwd, "capture_output": True, "text": True}
    try:
        return subprocess.run(list(map(str, command)), **options, timeout=900, check=False)
    finally:
        fcntl.flock(CORES, fcntl.LOCK_SH)


@pytest.fixture
def on_ranks(tmp_path):
    """on_ranks(n, function, *arguments): rank 0's result of a test module's function on n ranks."""

    def run(ranks, function, *arguments):
        exchange = tmp_path / "exchange.pickle"
        exchange.write_bytes(pickle.dumps((function, arguments)))
        done = launch(sys.executable, TESTS / "on_rank.py", exchange, ranks=ranks)
        assert done.returncode == 0, done.stdout + done.stderr
        return pickle.loads(exchange.read_bytes())

    return run


@pytest.fixture
def shared_data():
    folder = TESTS.parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder
