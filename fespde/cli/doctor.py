"""`fespde doctor`. Each trial is a process of its own, so that a crash is one more finding."""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import InputError
from ..launch import mpirun, on_ranks
from .stack.link import is_conda, linked_stack
from .stack.versions import FIREDRAKE, SCIKIT_SPARSE

_PACKAGES = (
    "fespde", "firedrake", "petsc4py", "mpi4py", "h5py", "scikit-sparse", "numpy", "scipy", "numba",
    "gmsh",
)  # fmt: skip
_PATIENCE = 180  # seconds
_IMPORT = """
import firedrake, h5py, numba
from mpi4py import MPI
name, version = MPI.get_vendor()
print(name, ".".join(map(str, version)), "and HDF5", h5py.version.hdf5_version)
"""
_FORM = """
from firedrake import Constant, UnitSquareMesh, assemble, dx
area = assemble(Constant(1) * dx(UnitSquareMesh(2, 2)))
assert abs(area - 1) < 1e-12, f"the unit square has the area {area}"
"""
_CHOLMOD = """
import numpy, scipy.sparse, sksparse.cholmod
factor = sksparse.cholmod.cholesky(4 * scipy.sparse.identity(2, format="csc"))
assert numpy.allclose(factor(numpy.ones(2)), 0.25)
"""
_RANKS = """
from petsc4py import PETSc
vector = PETSc.Vec().createMPI((1, None))
vector.set(1)
assert vector.sum() == 2, "the two ranks do not see each other"
"""


@dataclass(frozen=True)
class Trial:
    title: str
    command: Sequence[str]
    mend: str


def doctor() -> None:
    stack, launcher = linked_stack(), mpirun()
    route = stack and ("conda-forge" if is_conda(stack) else "Debian")
    print(f"Python {platform.python_version()}: {sys.executable}")
    print(f"Stack: {f'from {route}, in {stack}' if stack else 'none from `fespde setup`'}")
    print(f"Packages: {', '.join(f'{name} {_version(name)}' for name in _PACKAGES)}")
    print(f"Launcher: {launcher or 'none'}", flush=True)
    if not importlib.util.find_spec("firedrake"):
        raise InputError("Firedrake is not installed. Run `fespde setup` to build it.")
    passed = [_passes(trial) for trial in _trials(stack, launcher)]
    if not all(passed):
        raise InputError("this installation does not work. The mends are above.")
    print("All is well.")


def _version(package: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return "(missing)"


def _trials(stack: Path | None, launcher: str | None) -> Iterator[Trial]:
    def python(code: str) -> list[str]:
        return [sys.executable, "-c", code]

    def mend(own: str) -> str:
        """Our stack is built again. The user's own needs `own`."""
        if stack is None:
            return own
        folders = f"{stack.parent} and {sys.prefix}" if stack != Path(sys.prefix) else stack
        return (
            "Unset PYTHONPATH, LD_LIBRARY_PATH, LD_PRELOAD and any OMPI_ or PYOP2_ variable of"
            f" yours. If that does not help, delete {folders}, install fespde and run `fespde"
            " setup` again."
        )

    yield Trial("Import Firedrake", python(_IMPORT), mend(f"Install Firedrake {FIREDRAKE} anew."))
    compiler = "Put the mpicc that PETSc was built with on PATH. Under conda, set OMPI_CC=gcc."
    yield Trial("Compile a form", python(_FORM), mend(compiler))
    cholmod = f"pip install scikit-sparse=={SCIKIT_SPARSE}"
    yield Trial("Factorise with CHOLMOD", python(_CHOLMOD), mend(cholmod))
    ranks = on_ranks(launcher, 2, python(_RANKS)) if launcher else ["mpirun"]
    yield Trial("Run on two ranks", ranks, mend("Put the mpirun of PETSc's MPI first on PATH."))


def _passes(trial: Trial) -> bool:
    with TemporaryDirectory() as scratch:
        # An empty cache, or the compiler would not be called.
        variables = os.environ | {"PYOP2_CACHE_DIR": scratch}
        works, output = _run(trial.command, variables, scratch)
    lines = [line for line in output.splitlines() if line.strip(" -")]
    if works:
        print(f"ok      {': '.join([trial.title, *lines[-1:]])}", flush=True)
    else:
        print(f"FAILED  {trial.title}", *lines[-6:], f"Mend: {trial.mend}", sep="\n        ")
    return works


def _run(command: Sequence[str], variables: dict[str, str], folder: str) -> tuple[bool, str]:
    if not shutil.which(command[0]):
        return False, f"There is no {command[0]}."
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, env=variables, cwd=folder, stdout=pipe, stderr=pipe, text=True, errors="replace"
    ) as process:
        try:
            output, errors = process.communicate(timeout=_PATIENCE)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpirun would leave its ranks behind if it were killed
            return False, f"No answer in {_PATIENCE} s."
    return (False, output + errors) if process.returncode else (True, output)
