"""A text file as lines of numbers, for the formats that are no single table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fespde import Array, InputError

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_ABSENT = ("na", "n/a", "#n/a", "*", "-")


class Line(NamedTuple):
    """`numbers` are those that it starts with. `comments` stand between it and the line before."""

    number: int
    text: str
    numbers: list[float]
    whole: bool
    comments: list[str]


class Lines:
    """Those that hold more than a comment, to be taken one after another."""

    def __init__(self, path: Path, texts: Sequence[str], mark: str, first: int = 1) -> None:
        self.path, self.lines, self.at = path, list[Line](), 0
        texts = [text.replace('"', " ").replace("−", "-") for text in texts]
        parts = [re.split(mark, text, maxsplit=1) for text in texts]
        commas = _has_decimal_commas([part[0] for part in parts])
        comments: list[str] = []
        for number, (text, *comment) in enumerate(parts, first):
            if words := re.findall(r"[^\s,;]+", text.replace(",", ".") if commas else text):
                numbers = _leading_numbers(words)
                whole = len(numbers) == len(words)
                self.lines.append(Line(number, text.strip(), numbers, whole, comments))
                comments = []
            else:
                comments += comment

    @property
    def next(self) -> Line | None:
        return self.lines[self.at] if self.at < len(self.lines) else None

    def error(self, line: Line, message: str) -> InputError:
        return InputError(f"{self.path}, line {line.number}: {message}")

    def take(self, what: str) -> Line:
        if (line := self.next) is None:
            raise InputError(f"{self.path}: ends before {what}. Is it cut short?")
        self.at += 1
        return line

    def count(self, what: str, allowed: Sequence[int] | None = None) -> int:
        """A line that holds one whole number."""
        line = self.take(what)
        if not is_count(line) or (allowed and line.numbers[0] not in allowed):
            among = f" ({' or '.join(map(str, allowed))})" if allowed else ""
            raise self.error(line, f"should give {what}{among}, but is '{line.text[:40]}'.")
        return int(line.numbers[0])

    def rows(self, count: int, what: str, announced: Line | None = None) -> list[Line]:
        """All that follow, which must be as many as were announced, by default just before."""
        announced, end = announced or self.lines[self.at - 1], self.at
        while end < len(self.lines) and not _ends_rows(self.lines[end]):
            end += 1
        rows, self.at = self.lines[self.at : end], end
        if len(rows) != count:
            raise self.error(
                announced,
                f"announces {count:,} {what}, but {len(rows):,} follow"
                f"{f', up to line {rows[-1].number}' if rows else ''}. Correct the count, or see"
                " whether the file is cut short.",
            )
        return rows

    def table(self, rows: Sequence[Line], width: int) -> Array:
        for row in rows:
            self.require(row, width)
        return np.array([row.numbers[:width] for row in rows]).reshape(-1, width)

    def require(self, row: Line, width: int) -> None:
        if len(row.numbers) < width or (len(row.numbers) > width and row.whole):
            raise self.error(row, f"should hold {width} numbers, but is '{row.text[:80]}'.")


def is_count(line: Line) -> bool:
    return len(line.numbers) == 1 and line.numbers[0] >= 0 and line.numbers[0] % 1 == 0


def _ends_rows(line: Line) -> bool:
    closing = len(line.numbers) > 3 and not any(line.numbers)  # as in 0,0,0,0,0
    return closing or not line.numbers or (len(line.numbers) == 1 and is_count(line))


def _leading_numbers(words: Sequence[str]) -> list[float]:
    numbers = []
    for word in map(str.lower, words):
        if word not in _ABSENT and not _NUMBER.fullmatch(word):
            break
        numbers.append(np.nan if word in _ABSENT else float(word.replace("d", "e")))
    return numbers


def _has_decimal_commas(texts: Sequence[str]) -> bool:
    """Commas part the numbers, unless something else does and no number has a point."""
    rows = [text.strip() for text in texts if re.fullmatch(r"[\d\s,;.eE+-]+", text)]
    parted = any(re.search(r"\d,\d", row) and re.search(r"\d[\s;]+[\d+-]", row) for row in rows)
    return parted and not any("." in row or re.search(r",\d+,", row) for row in rows)
