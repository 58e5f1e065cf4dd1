"""`fespde setup`."""

import importlib.util
import os
import sys
from pathlib import Path

from rich.console import Console

from ..errors import InputError
from .stack import conda, debian, kernels
from .stack.link import can_change_python, is_conda, link, link_file, linked_stack
from .stack.steps import Build
from .stack.versions import ENVIRONMENT_FILE


def setup(route: str | None = None) -> None:
    """Make Firedrake importable in the current environment, and compile the usual kernels."""
    console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
    records = Path(sys.prefix, "var", "fespde")
    if stack := linked_stack():
        if route and is_conda(stack) != (route == "conda"):
            raise InputError(
                f"{sys.prefix} is set up with the other route, in {stack}. Delete it, or make a"
                f" second environment, to use `--with {route}`."
            )
    elif importlib.util.find_spec("firedrake") and not conda.in_place(records).begun:
        console.print("Firedrake is already installed.")
        return
    elif not os.access(folder := link_file().parent, os.W_OK):
        raise InputError(f"{folder} is not writable. Run setup in a virtual environment.")
    try:
        stack = stack or _build(route, records, console)
        link(stack)
        kernels.build(records).run(console)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Give the same command to go on.") from None
    console.print("Firedrake is ready.")


def _build(route: str | None, records: Path, console: Console) -> Path:
    if (route or _default_route()) == "conda":
        build, minutes = _conda_build(records), "about 3"
    else:
        build, minutes = debian.in_cache(), "15 to 20"
        debian.install_packages(build, console)
    if not build.finished:
        console.print(f"Building Firedrake, once, in {minutes} minutes. Logs: {build.folder}")
    build.run(console)
    if build.environment != Path(sys.prefix):
        python = ", and runs on its Python" if is_conda(build.environment) else ""
        console.print(f"{sys.prefix} now uses {build.environment}{python}.")
    return build.environment


def _default_route() -> str:
    """A stack that is there already, and otherwise the quickest that can serve."""
    if _holds_binaries() or (can_change_python() and conda.in_cache().finished):
        return "conda"
    if debian.in_cache().finished:
        return "debian"
    suited = can_change_python() or is_conda(Path(sys.prefix))
    return "conda" if suited and conda.manager() else "debian"


def _holds_binaries() -> bool:
    """Whether this environment was made from environment.yml."""
    return any(Path(sys.prefix).glob("conda-meta/petsc4py-*.json"))


def _conda_build(records: Path) -> Build:
    if _holds_binaries():
        return conda.in_place(records)
    if can_change_python():
        return conda.in_cache()
    mend = "Install fespde in a new one (`python -m venv DIR`), and run setup there."
    if is_conda(Path(sys.prefix)):
        mend += (
            " Or add the binaries to this conda environment, and run setup again:"
            f" conda env update --prefix {sys.prefix} --file {ENVIRONMENT_FILE}"
        )
    raise InputError(
        f"conda-forge's stack needs a virtual environment without the system's packages. {mend}"
    )
