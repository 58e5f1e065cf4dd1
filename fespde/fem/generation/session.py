"""Gmsh in this process: loaded without a display's libraries, and leaving no trace."""

import ctypes
import importlib
import locale
import os
import re
import resource
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...errors import InputError

_LIBC = ctypes.CDLL(None)
_ONE_AT_A_TIME = threading.RLock()  # Gmsh's state is global
_GRAPHICS = re.compile(r"(lib(?:GLU?|OpenGL|X\w+|fontconfig)\.so[.\d]*): ")
# Gmsh takes the addresses of these two, so the loader wants them at once.
_EMPTY_LIBRARY = "void XDrawArc(void) {} void XFillArc(void) {}"
_DEBIAN = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1"


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """Gmsh's module, silent, on one thread and without the user's settings."""
    with _ONE_AT_A_TIME:
        gmsh = _import()
        if gmsh.isInitialized():
            raise InputError("Gmsh is in use already. Call gmsh.finalize() first.")
        with _process_restored():
            gmsh.initialize([], readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("General.NumThreads", 1)
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises no other kind
                raise
            raise InputError(f"Gmsh could not make the mesh: {error}") from error
        finally:
            with _process_restored():
                gmsh.finalize()


@contextmanager
def _process_restored() -> Iterator[None]:
    """Gmsh resets the signal handlers, and changes the locale, the stack's limit and two paths."""
    # Python's signal module knows only its own handlers, and sets them only on the main thread.
    actions = {int(each): ctypes.create_string_buffer(256) for each in signal.valid_signals()}
    for number, action in actions.items():
        _LIBC.sigaction(number, None, action)
    language, stack = locale.setlocale(locale.LC_ALL), resource.getrlimit(resource.RLIMIT_STACK)
    try:
        yield
    finally:
        for number, action in actions.items():
            _LIBC.sigaction(number, action, None)
        locale.setlocale(locale.LC_ALL, language)
        resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in ("PATH", "PYTHONPATH"):
            os.unsetenv(name)
            if name in os.environ:
                os.putenv(name, os.environ[name])


def _import() -> Any:
    try:
        try:
            return importlib.import_module("gmsh")
        except OSError:
            for file in metadata.files("gmsh") or ():
                if file.name.startswith("libgmsh.so"):
                    load_without_graphics(Path(file.locate()))
            return importlib.import_module("gmsh")
    except ImportError:
        raise InputError(
            "making a mesh needs Gmsh, which is not installed. Run `pip install gmsh`, or give a "
            "mesh of your own. Where pip has none, as on Arm, take conda-forge's python-gmsh."
        ) from None
    except OSError as error:
        raise InputError(
            f"making a mesh needs Gmsh, which does not load ({error}). Install what it lacks (on "
            f"Debian: apt-get install {_DEBIAN}), or give a mesh of your own."
        ) from None


def load_without_graphics(library: Path) -> None:
    """Load a library with empty ones in place of the missing OpenGL and X11, if that can be done.

    Gmsh's wheel links to them for its window alone, and servers lack them. The loader looks a
    function up when it is first called, and these never are. Firedrake needs a compiler anyway.
    """
    _LIBC.dlopen.restype, _LIBC.dlerror.restype = ctypes.c_void_p, ctypes.c_char_p
    compiler = shutil.which("gcc") or shutil.which("cc") or "mpicc"
    with TemporaryDirectory() as folder, suppress(OSError, subprocess.CalledProcessError):
        while not _LIBC.dlopen(bytes(library), os.RTLD_LAZY):
            missing = _GRAPHICS.match(os.fsdecode(_LIBC.dlerror()))
            if not missing or (empty := Path(folder, missing[1])).exists():
                return
            options = ["-shared", "-fPIC", f"-Wl,-soname,{empty.name}", "-o", str(empty)]
            command = [compiler, *options, "-x", "c", "-"]
            subprocess.run(command, input=_EMPTY_LIBRARY.encode(), capture_output=True, check=True)
            ctypes.CDLL(str(empty))
