"""The text of a problem file, cut into its sections."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ..errors import InputError, unknown_name
from .problem_keys import checked_keys
from .text import decode, read_bytes

SECTIONS = ("mesh", "field", "model", "prior", "observations", "inference")
_REQUIRED = {"mesh": "[mesh]", "model": "[model]", "observations": "[[observations]]"}


@dataclass(frozen=True)
class Source:
    """The keys of one [[observations]] section."""

    file: str
    quantity: str
    noise: Annotated[float, Field(gt=0)] | None = None
    columns: dict[str, str] | None = None
    no_data: float | str | list[float | str] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    name: str = ""


@dataclass(frozen=True)
class ProblemFile:
    path: Path
    text: str
    sections: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path) -> "ProblemFile":
        text = decode(path, read_bytes(path))
        try:
            sections = tomllib.loads(text.replace("\u00a0", " "))  # as pasted from a web page
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {_syntax_error(error, text)}") from None
        for name, keys in sections.items():
            if name in SECTIONS:
                several = name == "observations" and isinstance(keys, list) and keys
                if not all(isinstance(each, dict) for each in (keys if several else [keys])):
                    header = _REQUIRED.get(name, f"[{name}]")
                    raise InputError(f"{path}: write {header} once, with its keys below it.")
            elif isinstance(keys, dict | list):
                raise InputError(f"{path}: {unknown_name('section', name, SECTIONS)}")
            else:
                raise InputError(f"{path}: the key '{name}' is in no section. Move it into one.")
        for name, header in _REQUIRED.items():
            if name not in sections:
                raise InputError(f"{path}: the section {header} is missing. Add it.")
        return cls(path, text, sections)

    @contextmanager
    def section(self, name: str) -> Iterator[dict[str, Any]]:
        """A copy of a section's keys. Bad input inside the block is blamed on that section."""
        with self._blaming(f"[{name}]"):
            yield dict(self.sections.get(name, {}))

    @property
    def sources(self) -> list[Source]:
        sections, sources = self.sections["observations"], []
        direct = str(self.sections["model"].get("type")).lower() == "direct"
        implied = {"quantity": "field"} if direct else {}
        for number, keys in enumerate([sections] if isinstance(sections, dict) else sections, 1):
            with self._blaming(f"[[observations]] number {number}"):
                sources.append(Source(**checked_keys(Source, implied | keys)))
        return sources

    def locate(self, name: str | Path) -> Path:
        """A path as the file gives it, from the working directory. It may be typed on Windows."""
        return self.path.parent / str(name).replace("\\", "/")

    @contextmanager
    def _blaming(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, {place}: {error}") from None


def _syntax_error(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]).strip()
    mend = (
        "Write paths with / instead of \\."
        if "\\" in line
        else 'Give each key once, text in "straight quotes" and numbers like 0.5.'
    )
    return f"{error}, in `{line[:80]}`. {mend}"
