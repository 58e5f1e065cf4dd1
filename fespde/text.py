"""A user's file as text, however it was saved."""

import codecs
import difflib
import re
from pathlib import Path
from typing import TextIO

from .errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        nearest = difflib.get_close_matches(path.name, [p.name for p in path.parent.glob("*")], n=1)
        mend = f"Did you mean '{nearest[0]}'?" if nearest else "Check the name and the folder."
        raise InputError(f"{path}: no such file. {mend}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _encoding(content: bytes) -> str:
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return encoding
    start = content[:200]
    if 3 * start.count(0) > len(start):  # UTF-16 with no mark: every other byte is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(path: Path, content: bytes) -> str:
    """The text of a file, with plain line ends. What is no Unicode is taken for Windows-1252."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: is damaged or cut short. Save it again.") from None
        # A wrong code page can garble a label, but no digit.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is damaged, or no text file. Save it again as text.")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def write_line(stream: TextIO, line: str) -> None:
    """In one write: mpirun joins half a line to the next output, even of the other stream."""
    stream.write(f"{line}\n")
    stream.flush()
