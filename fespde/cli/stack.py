"""`fespde setup`: build Firedrake once in a cache, and link it into the current environment.

The Firedrake wheel holds paths into the environment that built it, so the stack lives in an
environment of its own and every other one reaches it through a .pth file.
"""

import fcntl
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from ..errors import InputError

FIREDRAKE, PETSC, H5PY, SCIKIT_SPARSE = "2026.10.0", "3.26.0", "3.16.0", "0.4.16"
DEBIAN_PACKAGES = (
    "build-essential", "gfortran", "pkg-config", "python3-dev", "python3-venv", "zlib1g-dev",
    "libopenmpi-dev", "openmpi-bin", "libopenblas-dev", "libhdf5-openmpi-dev", "libmumps-dev",
    "libscalapack-openmpi-dev", "libptscotch-dev", "libsuitesparse-dev",
)  # fmt: skip
BUILD_TOOLS = (
    "pip", "setuptools", "wheel", "cython", "numpy", "scipy", "mpi4py", "pkgconfig", "pybind11",
    "petsctools", "rtree", "firedrake-rtree", "libsupermesh",
)  # fmt: skip
# Building petsc4py starts MPI, which Open MPI refuses to root.
ALLOW_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


@dataclass(frozen=True)
class Stack:
    """A cache folder that holds one build of the stack."""

    folder: Path

    @classmethod
    def in_cache(cls) -> "Stack":
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        cache = Path(os.environ.get("FESPDE_CACHE") or user_cache / "fespde").absolute()
        return cls(cache / f"firedrake-{FIREDRAKE}-{sysconfig.get_config_var('SOABI')}")

    @property
    def log(self) -> Path:
        return self.folder / "setup.log"

    @property
    def environment(self) -> Path:
        return self.folder / "env"

    @property
    def site_packages(self) -> Path:
        return Path(sysconfig.get_path("purelib", "venv", {"base": str(self.environment)}))

    def run(self, *command: str | Path, **variables: str) -> None:
        path = f"{self.environment / 'bin'}{os.pathsep}{os.environ['PATH']}"
        with self.log.open("a") as log:
            print("$", *command, file=log, flush=True)
            subprocess.run(
                command,
                env=os.environ | ALLOW_ROOT | {"PATH": path} | variables,
                cwd=self.folder,
                stdout=log,
                stderr=subprocess.STDOUT,
                check=True,
            )

    def install(self, *arguments: str, **variables: str) -> None:
        # pip's own cache would hand back a wheel that was built with other options.
        python = self.environment / "bin" / "python"
        self.run(python, "-m", "pip", "install", "--no-cache-dir", *arguments, **variables)


Step = tuple[str, str, Callable[[Stack], None]]


def _hdf5_folder() -> str:
    multiarch = subprocess.check_output(["gcc", "-print-multiarch"], text=True).strip()
    return f"/usr/lib/{multiarch}/hdf5/openmpi"


def _build_tools(stack: Stack) -> None:
    stack.run(sys.executable, "-m", "venv", stack.environment)
    stack.install("--upgrade", *BUILD_TOOLS)


def _build_petsc(stack: Stack) -> None:
    options = (
        "--with-fortran-bindings=0 --with-x=0 --with-zlib=1",
        f"--with-make-np={len(os.sched_getaffinity(0))}",
        "--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2",
        "--with-blaslapack-lib=-lopenblas",
        "--with-hdf5-include=/usr/include/hdf5/openmpi",
        f"--with-hdf5-lib=[-L{_hdf5_folder()},-lhdf5_hl,-lhdf5]",
        "--with-scalapack-lib=-lscalapack-openmpi",
        "--with-mumps-include=/usr/include",
        "--with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]",
        "--with-ptscotch-include=/usr/include/scotch",
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]",
    )
    stack.install("--no-deps", f"petsc=={PETSC}", PETSC_CONFIGURE_OPTIONS=" ".join(options))


def _build_petsc4py(stack: Stack) -> None:
    stack.install("--no-deps", "--no-build-isolation", f"petsc4py=={PETSC}", CFLAGS="-O1 -g0")


def _build_h5py(stack: Stack) -> None:
    variables = {"CC": "mpicc", "CFLAGS": "-O1 -g0", "HDF5_MPI": "ON", "HDF5_DIR": _hdf5_folder()}
    stack.install("--no-deps", "--no-binary=h5py", f"h5py=={H5PY}", **variables)


def _build_firedrake(stack: Stack) -> None:
    # Firedrake must build against this environment, and its dependencies must not.
    stack.install(
        "--no-deps", "--no-build-isolation", f"firedrake=={FIREDRAKE}", CC="mpicc", CXX="mpicxx"
    )
    stack.install(f"firedrake=={FIREDRAKE}")


def _build_scikit_sparse(stack: Stack) -> None:
    stack.install(f"scikit-sparse=={SCIKIT_SPARSE}", CFLAGS="-I/usr/include/suitesparse")


STEPS: tuple[Step, ...] = (
    ("tools", "build tools", _build_tools),
    ("petsc", "PETSc, the longest step", _build_petsc),
    ("petsc4py", "petsc4py", _build_petsc4py),
    ("h5py", "parallel h5py", _build_h5py),
    ("firedrake", "Firedrake", _build_firedrake),
    ("scikit-sparse", "scikit-sparse", _build_scikit_sparse),
)


def missing_packages(packages: Sequence[str]) -> list[str]:
    """The Debian packages among `packages` that are not installed."""
    if not shutil.which("dpkg-query"):
        raise InputError(
            "fespde setup builds Firedrake on Debian and its derivatives only. Elsewhere, install"
            " Firedrake and scikit-sparse by their own guides, then fespde in that environment."
        )
    query = ["dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\\n", *packages]
    found = subprocess.run(query, capture_output=True, text=True, check=False).stdout.splitlines()
    return [package for package in packages if f"{package} installed" not in found]


def _install_system_packages(stack: Stack, console: Console) -> None:
    if not (missing := missing_packages(DEBIAN_PACKAGES)):
        return
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if sudo and not shutil.which("sudo"):
        raise InputError(f"ask an administrator to run: apt-get install {' '.join(missing)}")
    # No spinner here: sudo may ask for a password.
    console.print(f"Installing Debian packages: {' '.join(missing)}")
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get"]
    stack.run(*apt, "update")
    stack.run(*apt, "install", "--yes", "--no-install-recommends", *missing)


def build(stack: Stack, steps: Sequence[Step], console: Console) -> None:
    """Run the steps that have not yet finished."""
    for number, (name, title, action) in enumerate(steps, 1):
        if (stamp := stack.folder / f"{name}.done").exists():
            continue
        label, start = f"[{number}/{len(steps)}] {title}", time.monotonic()
        with console.status(label):
            action(stack)
        stamp.touch()
        console.print(f"{label}: done in {time.monotonic() - start:.0f} s", markup=False)


def setup() -> None:
    """Make Firedrake importable in the current environment."""
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    if importlib.util.find_spec("firedrake"):
        console.print("Firedrake is already installed.")
        return
    link = Path(sysconfig.get_path("purelib")) / "fespde-stack.pth"
    if not os.access(link.parent, os.W_OK):
        raise InputError(f"{link.parent} is not writable. Run setup in a virtual environment.")
    stack = Stack.in_cache()
    stack.folder.mkdir(parents=True, exist_ok=True)
    console.print(f"Setting up Firedrake (15 to 20 minutes the first time). Log: {stack.log}")
    with (stack.folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two clones may set up at once
        try:
            _install_system_packages(stack, console)
            build(stack, STEPS, console)
        except subprocess.CalledProcessError as error:
            tail = "\n".join(stack.log.read_text(errors="replace").splitlines()[-15:])
            raise InputError(
                f"a build step failed; {stack.log} ends with:\n{tail}\n"
                "Mend the cause and run `fespde setup` again: it goes on from this step."
            ) from error
    link.write_text(f"{stack.site_packages}\n")
    console.print("Firedrake is ready.")
