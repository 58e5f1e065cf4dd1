"""What a column's heading says: its name, whatever the case and spacing, and its unit."""

import re
import unicodedata

_UNITS = "m|km|cm|mm|ft|pa|kpa|mpa|hpa|bar|psi|m[/_][sd]|m_per_[sd]|deg|degrees|rad|radians"
_TIME_UNITS = "s|sec|seconds|min|minutes|h|hr|hours|d|days"
_WITH_UNIT = (
    re.compile(r"([^(\[{]+?)\s*[(\[{]([^(\[{]*)[)\]}]"),
    re.compile(rf"(.+?)(?:\s+in\s+|\s*[,/]\s*|[\s_]+)({_UNITS})", re.IGNORECASE),
    re.compile(rf"(t|.*time|elapsed)(?:\s+in\s+|[\s_,/]+)({_TIME_UNITS})", re.IGNORECASE),
)
_SYNONYMS = {
    "easting": "x", "northing": "y", "vx": "ux", "vy": "uy", "vz": "uz", "values": "value",
    "sd": "std", "sigma": "std", "stdev": "std", "stddev": "std", "standarddeviation": "std",
    "angles": "angle", "theta": "angle", "θ": "angle", "offsets": "offset",
}  # fmt: skip
_COLUMNS = {
    "wellid": "well", "wellname": "well", "wellno": "well", "testid": "test", "testname": "test",
    "testno": "test", "elapsed": "time", "elapsedtime": "time",
}  # fmt: skip
# What programs call the number of a row: pandas, R, QGIS, ArcGIS and GRASS.
_ROW_NUMBER = re.compile(
    r"|#|unnamed:\d+(\.\d+)?|\.\.\.\d+|x\.\d+|level0|field1|index|cat|row(id|names?)?"
    r"|(ogc|orig)?fid\d?|[gou]id|objectid\d?\*?"
)
_NAME = re.compile(
    r"(#|well|bore|(bore|drill)?hole|bh|piezometer|station|sensor|site|location|point|sample|row"
    r"|obs|test|run)?(id|no\.?|nr\.?|num|number|name|index|label|code|#)?"
)
_NAME_ENDING = re.compile(r".*([\W_](?i:id|no|nr|cd|code|key|name)\.?|[a-z]I[Dd])")
_WHEN = re.compile(r"date|year|month|day|hour|time|datetime|timestamp")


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


def column_name(heading: str) -> str:
    """The name under which observations carry a column: 'Screen top (m)' is screen_top."""
    name = split_unit(heading)[0]
    if name == "t":  # a T is a temperature or a transmissivity
        return "time"
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).lower())
    return _COLUMNS.get(fold(name), "_".join(words))


def is_row_number(heading: str) -> bool:
    return bool(_ROW_NUMBER.fullmatch(fold(heading)))


def is_name(heading: str) -> bool:
    """Whether the column names things, even if it does so by numbers."""
    return bool(_NAME.fullmatch(name_of(heading)) or _NAME_ENDING.fullmatch(heading))


def is_time(heading: str) -> bool:
    return bool(_WHEN.fullmatch(fold(column_name(heading))))


def is_label(heading: str) -> bool:
    """Whether the column may hold numbers, but never a measurement."""
    axis = name_of(heading) in ("x", "y", "z")
    return axis or is_row_number(heading) or is_name(heading) or is_time(heading)
