"""The stack from conda-forge's binaries. Only Firedrake and h5py are compiled, and without root."""

import os
import shutil
import sys
from pathlib import Path

from ...errors import InputError
from .steps import Build, Shell, Step, cache_folder
from .versions import BUILD_TOOLS, CONDA_PACKAGES, FIREDRAKE, H5PY, PYADJOINT

MANAGERS = ("micromamba", "mamba", "conda")
# What a cluster's modules or another environment set, and what would lead the build astray.
_FOREIGN = (
    "CC", "CXX", "FC", "F77", "F90", "CFLAGS", "CXXFLAGS", "FFLAGS", "CPPFLAGS", "LDFLAGS", "CPATH",
    "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH", "LD_LIBRARY_PATH", "PKG_CONFIG_PATH",
    "CMAKE_PREFIX_PATH", "PETSC_DIR", "PETSC_ARCH", "HDF5_DIR", "HDF5_INCLUDEDIR", "HDF5_LIBDIR",
    "MPI_HOME", "OPAL_PREFIX", "OMPI_CC", "OMPI_CXX", "OMPI_FC", "PYTHONPATH",
)  # fmt: skip
_MPI_COMPILERS = {"CC": "mpicc", "CXX": "mpicxx"}
_COMPILE = ("--no-deps", "--no-build-isolation", "--force-reinstall")


def manager() -> str | None:
    return next(filter(None, map(shutil.which, MANAGERS)), None)


def in_cache() -> Build:
    folder = cache_folder(f"conda-firedrake-{FIREDRAKE}")
    binaries = Step("binaries", "PETSc, MPI and compilers from conda-forge", _install_binaries)
    return Build(folder, folder / "env", [binaries, *_COMPILED], _variables())


def in_place(folder: Path) -> Build:
    """The rest of the stack, in a running environment that was made from environment.yml."""
    return Build(folder, Path(sys.prefix), _COMPILED, _variables())


def _variables() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if name not in _FOREIGN}
    return kept | {"PYTHONNOUSERSITE": "1", "PIP_REQUIRE_VIRTUALENV": "0", "PIP_USER": "0"}


def _install_binaries(shell: Shell) -> None:
    if (program := manager()) is None:
        raise InputError(
            "none of micromamba, mamba and conda is on PATH. Install one, or use `--with debian`."
        )
    shutil.rmtree(shell.environment, ignore_errors=True)  # half of one; the downloads are kept
    python = f"python={sys.version_info.major}.{sys.version_info.minor}"
    options = ["--yes", "--override-channels", "--channel", "conda-forge"]
    shell.run(program, "create", *options, "--prefix", shell.environment, python, *CONDA_PACKAGES)


def _install_tools(shell: Shell) -> None:
    shell.install(*BUILD_TOOLS)


def _build_h5py(shell: Shell) -> None:
    # It only passes calls on to HDF5, so optimising it would gain nothing.
    variables = {"CFLAGS": "-O0 -g0", "HDF5_MPI": "ON", "HDF5_DIR": str(shell.environment)}
    shell.install(*_COMPILE, "--no-binary=h5py", f"h5py=={H5PY}", **_MPI_COMPILERS, **variables)


def _build_firedrake(shell: Shell) -> None:
    shell.install("libsupermesh", **_MPI_COMPILERS)
    shell.install(*_COMPILE, f"firedrake=={FIREDRAKE}", **_MPI_COMPILERS)


def _install_dependencies(shell: Shell) -> None:
    shell.install(PYADJOINT, f"firedrake=={FIREDRAKE}", **_MPI_COMPILERS)


_COMPILED = (
    Step("tools", "build tools", _install_tools),
    Step("h5py", "parallel h5py", _build_h5py),
    Step("firedrake", "Firedrake", _build_firedrake, beside=True),
    Step("dependencies", "Firedrake's Python packages", _install_dependencies),
)
