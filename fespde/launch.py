"""How a process starts: its threads, its MPI, and the launcher of its ranks.

`fespde setup` copies this file to where Python runs `activate` at every start. So it imports
little, and nothing of fespde.
"""

import os
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path

ALLOW_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
_DEFAULTS = {
    # MPI ranks are the parallelism; threads on top of them only fight over the cores.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # A rank that spins while it waits takes the core from the one that it waits for.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # numba would write a colour code to stdout at exit, after a program's last line.
    "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1",
}
# Probing the networks costs Open MPI a second, and prints warnings. Version 5 calls vader sm too.
_ONE_MACHINE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
_SLEEP, _LOAD = "OMPI_MCA_threads_pthreads_yield_strategy", Path("/proc/loadavg")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def set_defaults() -> None:
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    # A rank that only yields waits for the other program's whole time slice; one that sleeps is
    # woken at once. But each sleep takes 50 µs, which is wasted where the cores are free.
    if _SLEEP not in os.environ and "OMPI_COMM_WORLD_SIZE" in os.environ and _cores_are_shared():
        os.environ[_SLEEP] = "nanosleep"


def _cores_are_shared() -> bool:
    """Whether more processes want to run than there are cores, and for more than an instant."""
    cores = os.cpu_count() or 1
    try:
        counts = (_LOAD.read_text().split()[3].partition("/")[0] for _ in range(1000))
        return all(int(running) > cores for running in counts)
    except (OSError, IndexError):
        return False


def launched_ranks() -> int:
    """How many ranks a launcher says that it started."""
    # The shell of `srun --pty` is one process, however many tasks it has reserved.
    names = _SIZE_VARIABLES[:2] if "SLURM_PTY_PORT" in os.environ else _SIZE_VARIABLES
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), 1)


def require_one_world() -> None:
    """Stop ranks that cannot see each other: each would do all the work, and write the result."""
    if (ranks := launched_ranks()) == 1:
        return
    try:
        from mpi4py import MPI
    except ImportError:
        return
    if MPI.COMM_WORLD.size == 1:
        variable = next(name for name in _SIZE_VARIABLES if name in os.environ)
        sys.exit(
            f"fespde: error: {ranks} ranks were started, but each is alone: the launcher belongs to"
            f" another MPI. Use {mpirun() or 'the mpirun of Firedrake'}, `fespde run -n {ranks}` or"
            f" `srun --mpi=pmix`. If they are meant to be separate runs, unset {variable}."
        )


def mpirun() -> str | None:
    """This environment's launcher, or the one that came with mpi4py, or the one on PATH."""
    import importlib.util
    import shutil

    prefixes = [Path(sys.prefix)]
    if (spec := importlib.util.find_spec("mpi4py")) and spec.origin:
        prefixes += Path(spec.origin).parents[4:5]
    folders = [*(str(prefix / "bin") for prefix in prefixes), *os.get_exec_path()]
    return shutil.which("mpirun", path=os.pathsep.join(folders))


def on_ranks(launcher: str, ranks: int, command: Sequence[str]) -> list[str]:
    """The command line that runs `command` on any number of ranks, however few the cores."""
    import subprocess

    version = subprocess.run([launcher, "--version"], capture_output=True, text=True, check=False)
    options = []
    if "open-mpi.org" in version.stdout:
        # Two runs would otherwise be bound to the same first cores.
        options = ["--oversubscribe", "--bind-to", "none", "--allow-run-as-root"]
    return [launcher, *options, "-n", str(ranks), *command]


def activate(stack: str) -> None:
    """Give this process what the stack in that folder needs."""
    set_defaults()
    programs, path = str(Path(sys.prefix, "bin")), os.get_exec_path()
    os.environ["PATH"] = os.pathsep.join([programs, *(each for each in path if each != programs)])
    for name in ("PETSC_DIR", "PETSC_ARCH", "OPAL_PREFIX"):  # of some other installation
        os.environ.pop(name, None)
    if Path(stack, "conda-meta").is_dir():
        # PyOP2 does not know conda's long names for the compilers, and leaves out -fPIC -shared.
        os.environ.update(OMPI_CC=f"{stack}/bin/gcc", OMPI_CXX=f"{stack}/bin/g++")
    _relaunch_from_mpich()
    local = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "1") == str(launched_ranks())
    chosen = _ONE_MACHINE if local else {}
    if os.access(stack, os.W_OK):
        chosen = chosen | {"FIREDRAKE_CACHE_DIR": f"{stack}/.cache/{_processor()}"}
    _set_for_this_process(chosen)


def _set_for_this_process(variables: dict[str, str]) -> None:
    """Set defaults that a child must choose afresh, since it may run on other machines."""
    for name in os.environ.get("FESPDE_CHOSEN", "").split():
        os.environ.pop(name, None)
    unset = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(unset, FESPDE_CHOSEN=" ".join(unset))


def _processor() -> str:
    """A name for the instruction set. Kernels from a login node may not run on a compute node."""
    try:
        with Path("/proc/cpuinfo").open("rb") as lines:
            flags = next((line for line in lines if line.startswith((b"flags", b"Features"))), b"")
    except OSError:
        flags = b""
    return f"{zlib.crc32(flags):08x}"


def _relaunch_from_mpich() -> None:
    """Ranks from MPICH's or Intel's mpirun cannot join. On one machine, the first starts ours."""
    ranks = launched_ranks()
    if ranks == 1 or "PMIX_RANK" in os.environ or os.environ.get("MPI_LOCALNRANKS") != str(ranks):
        return
    if os.environ.get("PMI_RANK") != "0":
        os._exit(0)
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "MPI_LOCAL"))}
    command = on_ranks(mpirun() or "mpirun", ranks, [sys.executable, *sys.orig_argv[1:]])
    os.execvpe(command[0], command, kept)
