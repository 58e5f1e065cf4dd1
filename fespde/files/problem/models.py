"""The factory that the type of a [model] section names."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ...errors import InputError, unknown_name

if TYPE_CHECKING:  # it imports Firedrake
    from ...models.protocol import Model


def installed_model(name: str) -> EntryPoint:
    installed = entry_points(group="fespde.models")
    if name.lower() not in installed.names:
        message = unknown_name("type", name, sorted(installed.names))
        raise InputError(f'{message} A model of your own is "module:factory".')
    return installed[name.lower()]


def find_model(name: str, folder: Path) -> tuple[Callable[..., "Model"], Path | None]:
    """An installed model or "module:factory", and the module's file if it is in `folder`."""
    if ":" not in name:
        return installed_model(name).load(), None
    module_name, _, attribute = name.rpartition(":")
    module_name = module_name.removesuffix(".py")
    file = folder / f"{module_name.replace('.', '/')}.py"
    module = _run(file) if file.is_file() else _import(module_name, file)
    if not callable(factory := getattr(module, attribute, None)):
        members = vars(module).items()
        own = [k for k, v in members if getattr(v, "__module__", None) == module.__name__]
        raise InputError(f"in {module_name}, {unknown_name('factory', attribute, own)}")
    return factory, file if file.is_file() else None


def _run(file: Path) -> ModuleType:
    # Under a name of its own, a user's signal.py neither hides nor is hidden by Python's.
    spec = importlib.util.spec_from_file_location(f"fespde_user_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (folder := str(file.parent.absolute())) not in sys.path:
        sys.path.append(folder)  # for its own imports
    spec.loader.exec_module(module)
    return module


def _import(name: str, file: Path) -> ModuleType:
    if all(part.isidentifier() for part in name.split(".")):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise  # the module exists, and one of its own imports failed
    raise InputError(f"found no module '{name}'. Save it as {file}, or install it.")
