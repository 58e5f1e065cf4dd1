"""How the running environment reaches a stack, so that nothing has to be activated."""

import os
import re
import shlex
import sys
import sysconfig
from pathlib import Path

from ... import launch
from ...atomic import write_text

_HOOK = "_fespde_launch"
_MPI_PROGRAMS = ("mpirun", "mpiexec", "mpicc", "mpicxx")


def link_file() -> Path:
    return Path(sysconfig.get_path("purelib")) / "fespde-stack.pth"


def linked_stack() -> Path | None:
    """The environment that this one is linked to, if it is still there."""
    if not link_file().exists():
        return None
    packages = Path(link_file().read_text().splitlines()[0])
    return packages.parents[2] if (packages / "firedrake").is_dir() else None


def is_conda(environment: Path) -> bool:
    return (environment / "conda-meta").is_dir()


def can_change_python() -> bool:
    """Whether this is a virtual environment that takes nothing but the interpreter from outside."""
    settings = Path(sys.prefix, "pyvenv.cfg")
    shared = r"include-system-site-packages\s*=\s*true"
    return settings.exists() and not re.search(shared, settings.read_text(), re.IGNORECASE)


def link(stack: Path) -> None:
    """Make the packages and the MPI of the environment `stack` this environment's too."""
    here = Path(sys.prefix)
    if (here / "pyvenv.cfg").exists():
        for name in _MPI_PROGRAMS:
            program = stack / "bin" / name if is_conda(stack) else f"/usr/bin/{name}.openmpi"
            # No symbolic link: mpirun looks for its daemon beside the path that it was called by.
            _write(here / "bin" / name, f'#!/bin/sh\nexec {shlex.quote(str(program))} "$@"\n')
            (here / "bin" / name).chmod(0o755)
        if is_conda(stack):
            _change_python(here, stack)
    # A copy, which costs each start of Python less than importing fespde, and outlives it.
    _write(link_file().with_name(f"{_HOOK}.py"), Path(launch.__file__).read_text(encoding="utf-8"))
    packages = sysconfig.get_path("purelib", "venv", {"base": str(stack)})
    _write(link_file(), f"{packages}\nimport {_HOOK}; {_HOOK}.activate({str(stack)!a})\n")


def _change_python(here: Path, stack: Path) -> None:
    """Run the virtual environment on the stack's interpreter, which is of the same version.

    A process holds one libstdc++ and one OpenSSL. The system's Python would load the system's,
    which are too old for conda-forge's PETSc and HDF5. The stack's Python loads the stack's.
    """
    versioned = f"python{sys.version_info.major}.{sys.version_info.minor}"
    python, settings = stack / "bin" / versioned, here / "pyvenv.cfg"
    for name in ("python", "python3", versioned):
        if not (path := here / "bin" / name).is_symlink() or path.readlink() != python:
            (draft := path.with_name(f".{name}.{os.getpid()}")).symlink_to(python)
            draft.replace(path)
    lines = settings.read_text().splitlines()
    kept = [line for line in lines if not line.startswith(("home", "executable", "base-"))]
    _write(settings, "\n".join([f"home = {python.parent}", *kept, ""]))


def _write(path: Path, text: str) -> None:
    if not path.exists() or path.read_bytes() != text.encode():
        write_text(path, text)
