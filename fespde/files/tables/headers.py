"""What a column's heading says: its name, whatever the case and spacing, and its unit."""

import re
import unicodedata

_UNITS = "m|km|cm|mm|ft|pa|kpa|mpa|hpa|bar|psi|m[/_][sd]|m_per_[sd]|deg|degrees|rad|radians"
_WITH_UNIT = (
    re.compile(r"([^(\[{]+?)\s*[(\[{]([^(\[{]*)[)\]}]"),
    re.compile(rf"(.+?)(?:\s+in\s+|\s*[,/]\s*|[\s_]+)({_UNITS})", re.IGNORECASE),
)
_SYNONYMS = {
    "easting": "x", "northing": "y", "vx": "ux", "vy": "uy", "vz": "uz", "values": "value",
    "sd": "std", "sigma": "std", "stdev": "std", "stddev": "std", "standarddeviation": "std",
    "angles": "angle", "theta": "angle", "θ": "angle", "offsets": "offset",
}  # fmt: skip
# Columns that hold numbers, but never a measurement.
_LABEL = re.compile(
    r"(unnamed:\d+|#|well|borehole|station|sensor|site|point|sample|row|obs)?"
    r"(id|no\.?|nr\.?|number|name|index|label)?|date|year|time|[xyz]"
)


def fold(text: str) -> str:
    """The text without case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]", "", unicodedata.normalize("NFKC", text).casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """'Pressure (kPa)' is ('Pressure', 'kPa')."""
    for pattern in _WITH_UNIT:
        if match := pattern.fullmatch(heading):
            return match[1], match[2].strip()
    return heading, ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def name_of(heading: str) -> str:
    """The form in which headings are compared."""
    name = fold(split_unit(heading)[0])
    return _SYNONYMS.get(name, name)


def is_label(heading: str) -> bool:
    return bool(_LABEL.fullmatch(name_of(heading)))
