"""Units as people write them in headings, and the one system that a problem is solved in."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import Any

from fespde import InputError

Powers = tuple[int, int]  # of length and of time
LENGTH, TIME, RATE = (1, 0), (0, 1), (3, -1)
_KINDS = {LENGTH: "length, such as m or ft", TIME: "time, such as min or d"}
_KINDS |= {RATE: "flow, such as L/s, m3/d or gpm"}
_SHORT = {
    "gpm": "gal/min", "usgpm": "gal/min", "igpm": "impgal/min", "gph": "gal/h", "gpd": "gal/d",
    "mgd": "Mgal/d", "cfs": "ft3/s", "cfm": "ft3/min", "cfd": "ft3/d", "lps": "l/s",
    "lpm": "l/min", "cms": "m3/s", "cumecs": "m3/s", "cmh": "m3/h", "cmd": "m3/d", "mld": "Ml/d",
}  # fmt: skip
_SPELLINGS = {
    "s": "s secs? seconds? sek", "min": "mins? minutes? minuten mn", "h": "h hrs? hours? std",
    "d": "d days? tage? j jours?", "year": "a y yrs? years?", "week": "wk weeks?",
    "m": r"m met(er|re)s?", "cm": "cm", "mm": "mm", "km": "km", "ft": "ft feet foot",
    "inch": "in inch(es)?", "survey_foot": "usft ftus", "liter": "l ltr lit(er|re)s?",
    "gallon": "(us)?gal(lon)?s?", "imperial_gallon": "(imp|uk|i)gal(lon)?s?", "m**3": "cbm",
    "megaliter": "ml", "megagallon": "mgal",  # no well is pumped in millilitres
}  # fmt: skip
_DATUM = r"\s*(a\.?m?\.?s\.?l\.?|msl|a?od|ahd|nap|nh?n|ngf|navd\s?88|h2o|ü\.? ?nh?n)$"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _parsed(text: str) -> Any:
    """The unit, or None. Pint alone would read "mins" or "Hr" as something else."""
    text = unicodedata.normalize("NFKC", text).lower().strip().replace("−", "-")
    text = re.sub(_DATUM, "", text) or text
    text = re.sub(r"\b(us|imp|uk)[.\s]+(?=g)", r"\1", text.replace("_", " "))
    text = re.sub(r"\b(?:cubic|cu\.?)\s*([a-z]+)", r"\g<1>3", re.sub(r"\bper\b", "/", text))
    text = re.sub(r"\^|\*\*|[{}]", "", _SHORT.get(text, text).lower())
    words = re.findall(r"(/?)\s*([a-z]+)(-?\d)?", text)
    if not words or re.sub(r"[a-z]+(-?\d)?|[/\s.·*]", "", text):
        return None
    unit = _registry().Unit("")
    for place, (divides, word, power) in enumerate(words):
        known = (k for k, v in _SPELLINGS.items() if re.fullmatch(v.replace(" ", "|"), word))
        if not (name := next(known, None)):
            return None
        part = _registry().Unit(name) ** int(power or 1)
        # In m3_d and L s, the second word can only divide.
        unit = unit / part if divides or (place and not power) else unit * part
    return unit


def powers_of(text: str) -> Powers | None:
    if (unit := _parsed(text)) is None:
        return None
    return int(unit.dimensionality["[length]"]), int(unit.dimensionality["[time]"])


def require(text: str, powers: Powers, where: str) -> None:
    if powers_of(text) != powers:
        kind = _KINDS.get(powers, f"this quantity, such as {Units('m', 'd').name(powers)}")
        raise InputError(f"{where}: '{text}' is no unit of {kind}. Correct it.")


def plain(text: str) -> str:
    """The usual symbol of a unit of length or time."""
    return next(k for k in _SPELLINGS if _registry().Unit(k) == _parsed(text)).replace(
        "survey_foot", "usft"
    )


def time_in(rate: str) -> str:
    """The unit of time in that of a rate."""
    parts = _registry().Quantity(1, _parsed(rate)).unit_items()
    return next(plain(name) for name, _ in parts if powers_of(name) == TIME)


def is_imperial(text: str) -> bool:
    return bool(re.search("foot|gallon|inch", str(_parsed(text))))


@dataclass(frozen=True)
class Units:
    """Those of the results, or "" where no table states one.

    doubtful: whether a column with no unit is to be warned of, since others have one.
    """

    length: str = ""
    time: str = ""
    doubtful: bool = False

    @classmethod
    def stated(cls, text: str | None) -> "Units":
        """From the key `units`, such as "m, d"."""
        words = re.findall(r"[^\s,;]+", text or "")
        found = {powers_of(word): word for word in words}
        if len(found) < len(words) or not found.keys() <= {LENGTH, TIME}:
            raise InputError(f'units = "{text}": give a length, a time or both, as in "m, d".')
        length, time = (plain(found[kind]) if kind in found else "" for kind in (LENGTH, TIME))
        return cls(length, time)

    def name(self, powers: Powers) -> str:
        """Such as m²/d, or "" if a part of it is not known."""
        length, time = powers
        if (length and not self.length) or (time and not self.time):
            return ""
        above = self.length + {2: "²", 3: "³"}.get(length, "") if length else ""
        return self.time if powers == TIME else above + f"/{self.time}" * (time < 0)

    def factor(self, text: str, powers: Powers, where: str) -> float:
        """What turns numbers in the unit `text` into these units."""
        if not text:
            return 1.0
        require(text, powers, where)
        if not (own := self.name(powers)):
            raise InputError(
                f"{where} is in {text}, but the other tables state no units. State them in their"
                ' headings, as in "rate (L/s)", or in [model], as in units = "m, d".'
            )
        return float(f"{_registry().Quantity(1.0, _parsed(text)).to(_parsed(own)).magnitude:.15g}")

    @property
    def description(self) -> str:
        if not (self.length and self.time):
            return (
                f"Units: {self.length or self.time or 'none'} stated. All numbers are taken to be"
                " in one system, such as m, s and m³/s, and so are the results."
            )
        return (
            f"Units: lengths and drawdowns in {self.length}, times in {self.time}, rates in"
            f" {self.name(RATE)}, transmissivity in {self.name((2, -1))}."
        )
