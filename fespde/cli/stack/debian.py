"""The stack on Debian's MPI and libraries. PETSc is compiled, and missing packages need root."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence

from rich.console import Console

from ...errors import InputError
from .steps import Build, Shell, Step, cache_folder, explained
from .versions import BUILD_TOOLS, FIREDRAKE, H5PY, PETSC, PYADJOINT, SCIKIT_SPARSE

PACKAGES = (
    "build-essential", "gfortran", "pkg-config", "python3-dev", "python3-venv", "zlib1g-dev",
    "libopenmpi-dev", "openmpi-bin", "libopenblas-dev", "libhdf5-openmpi-dev", "libmumps-dev",
    "libscalapack-openmpi-dev", "libptscotch-dev", "libsuitesparse-dev",
)  # fmt: skip
_WITHOUT_ROOT = "put micromamba, mamba or conda on PATH and run setup in a virtual environment"


def in_cache() -> Build:
    folder = cache_folder(f"firedrake-{FIREDRAKE}")
    return Build(folder, folder / "env", _STEPS)


def missing_packages(packages: Sequence[str]) -> list[str]:
    """The Debian packages among `packages` that are not installed."""
    if not shutil.which("dpkg-query"):
        raise InputError(f"this is not Debian or a derivative, so {_WITHOUT_ROOT}.")
    query = ["dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\\n", *packages]
    found = subprocess.run(query, capture_output=True, text=True, check=False).stdout.splitlines()
    return [package for package in packages if f"{package} installed" not in found]


def install_packages(build: Build, console: Console) -> None:
    if not (missing := missing_packages(PACKAGES)):
        return
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if sudo and not shutil.which("sudo"):
        raise InputError(
            f"{_WITHOUT_ROOT}, or ask an administrator to run: apt-get install {' '.join(missing)}"
        )
    # Not a step with a spinner: sudo may ask for a password.
    console.print(f"Installing Debian packages: {' '.join(missing)}")
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get"]
    with explained(shell := build.shell("packages")):
        shell.run(*apt, "update")
        shell.run(*apt, "install", "--yes", "--no-install-recommends", *missing)


def _hdf5_folder() -> str:
    multiarch = subprocess.check_output(["gcc", "-print-multiarch"], text=True).strip()
    return f"/usr/lib/{multiarch}/hdf5/openmpi"


def _build_tools(shell: Shell) -> None:
    shell.run(sys.executable, "-m", "venv", shell.environment)
    shell.install("--upgrade", "pip", "numpy", "scipy", "mpi4py", "libsupermesh", *BUILD_TOOLS)


def _build_petsc(shell: Shell) -> None:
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
    shell.install("--no-deps", f"petsc=={PETSC}", PETSC_CONFIGURE_OPTIONS=" ".join(options))


def _build_petsc4py(shell: Shell) -> None:
    shell.install("--no-deps", "--no-build-isolation", f"petsc4py=={PETSC}", CFLAGS="-O1 -g0")


def _build_h5py(shell: Shell) -> None:
    variables = {"CC": "mpicc", "CFLAGS": "-O1 -g0", "HDF5_MPI": "ON", "HDF5_DIR": _hdf5_folder()}
    shell.install("--no-deps", "--no-binary=h5py", f"h5py=={H5PY}", **variables)


def _build_firedrake(shell: Shell) -> None:
    # Firedrake must build against this environment, and its dependencies must not.
    shell.install(
        "--no-deps", "--no-build-isolation", f"firedrake=={FIREDRAKE}", CC="mpicc", CXX="mpicxx"
    )
    shell.install(PYADJOINT, f"firedrake=={FIREDRAKE}")


def _build_scikit_sparse(shell: Shell) -> None:
    shell.install(f"scikit-sparse=={SCIKIT_SPARSE}", CFLAGS="-I/usr/include/suitesparse")


_STEPS = (
    Step("tools", "build tools", _build_tools),
    Step("petsc", "PETSc, the longest step", _build_petsc),
    Step("petsc4py", "petsc4py", _build_petsc4py),
    Step("h5py", "parallel h5py", _build_h5py),
    Step("firedrake", "Firedrake", _build_firedrake),
    Step("scikit-sparse", "scikit-sparse", _build_scikit_sparse),
)
