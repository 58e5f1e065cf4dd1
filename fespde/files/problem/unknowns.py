"""Which unknowns a problem infers: those that its sections and its model's defaults name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, unknown_name
from .file import ProblemFile

FIELD = "field"  # the main unknown of a model that names none


@dataclass(frozen=True)
class Unknown:
    """`header` is that of its section, and `defaults` are the model's keys for it."""

    name: str
    header: str
    defaults: Mapping[str, Any]
    main: bool

    def needs_mesh(self, file: ProblemFile) -> bool:
        with file.section(self.header) as keys:
            return str(keys.get("type", self.defaults.get("type"))).lower() != "scalar"


def unknowns_of(file: ProblemFile, declared: object) -> list[Unknown]:
    """Those to infer, in the model's order. `declared` is its factory's attribute `unknowns`."""
    sections, given = file.sections.get("unknowns", {}), file.sections["model"].keys() - {"type"}
    for name in sections:
        if not re.fullmatch(r"\w[\w -]*", name):
            raise InputError(
                f"{file.path}: '{name}' cannot name an unknown. Use letters, digits, _ and -."
            )
    main = FIELD
    if isinstance(declared, Mapping) and declared:
        listed, main = dict(declared), next(iter(declared))
    elif not sections:
        listed, given = {FIELD: {"type": "matern"}}, set()
    else:
        main = FIELD * ("prior" in file.sections)
        listed, given = {name: {} for name in (main, *sections) if name}, given & sections.keys()

    headers = {name: f"unknowns.{name}" for name in sections}
    if "prior" in file.sections:
        if main in headers:
            raise InputError(
                f"{file.path}: [prior] and [unknowns.{main}] both describe {main}. Keep one."
            )
        headers[main] = "prior"
    for name, header in headers.items():
        with file.section(header):
            if name not in listed:
                raise InputError(unknown_name("name", name, listed))
            if name in given:
                raise InputError(
                    f"[model] gives {name} a value, so it is not unknown. Remove that key to infer"
                    " it, or this section to fix it."
                )
    unknowns = [
        Unknown(
            name,
            headers.get(name, "prior" if name == main else f"unknowns.{name}"),
            keys,
            name == main,
        )
        for name, keys in listed.items()
        if name in headers or ("type" in keys and name not in given)
    ]
    if not unknowns:
        raise InputError(
            f"{file.path}: nothing is left to infer. Give one of {', '.join(listed)} a section"
            " [unknowns.NAME], and no value in [model]."
        )
    return unknowns
