"""What a column's heading says: its name, whatever the case and spacing, and its unit."""

import re
import unicodedata

UNITS = (
    "m|km|cm|mm|ft|feet|meters|metres|pa|kpa|mpa|hpa|bar|psi|ppm|ppb|m[/_][sd]|m_per_[sd]"
    "|deg|degrees|rad|radians"
)
_TIME_UNITS = "s|sec|seconds|min|minutes|h|hr|hours|d|days"
_WITH_UNIT = (
    re.compile(r"([^(\[{]+?)\s*[(\[{]([^(\[{]*)[)\]}]"),
    re.compile(rf"(.+?)(?:\s+in\s+|\s*[,/]\s*|[\s_]+)({UNITS})", re.IGNORECASE),
    re.compile(rf"(t|.*time|elapsed)(?:\s+in\s+|[\s_,/]+)({_TIME_UNITS})", re.IGNORECASE),
    re.compile(r"([^.].*?)\.\.(\w[\w.]*)\."),  # what R makes of 'x (m)'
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

# Headings that can only be a coordinate, such as Xloc, POINT_Y and dec_lat_va.
_ON_MAP = (
    r"(?:[ck]oord(?:inate)?s?|loc(?:ation|al)?|pos(?:ition)?|utm\d*|point|map|grid|proj|collar"
    r"|centroid|gps){0,2}"
)
_ON_GLOBE = r"(?:dec(?:imal)?|dd|gps|wgs(?:19)?84|nad\d\d|measure|coord|site|station){0,2}"
_SURELY = {
    "x": re.compile(rf"{_ON_MAP}(x|eastings?|rechtswert){_ON_MAP}|utme(ast)?|coordsx1"),
    "y": re.compile(rf"{_ON_MAP}(y|northings?|hochwert){_ON_MAP}|utmn(orth)?|coordsx2"),
    "z": re.compile(rf"{_ON_MAP}z{_ON_MAP}|coordsx3"),
    "longitude": re.compile(rf"{_ON_GLOBE}(lon|long|lng|longitude){_ON_GLOBE}|declongva"),
    "latitude": re.compile(rf"{_ON_GLOBE}(lat|latitude){_ON_GLOBE}|declatva"),
}
# Words in a heading that may be one.
_PERHAPS = {
    "x": re.compile(r"x\d*|xx|x(coo|val)\w*|e|ost|este?|east\w*|rechts\w*|lon|long|longitude"),
    "y": re.compile(r"y\d*|yy|y(coo|val)\w*|x2|n|nord|norte|north\w*|hoch\w*|lat|latitude"),
    "z": re.compile(r"z\d*|x3|depth|elev(ation)?|alt(itude)?|height|rl|tvd(ss)?|tiefe"),
}
# What programs call the number of a row: pandas, R, QGIS, ArcGIS and GRASS.
_ROW_NUMBER = re.compile(
    r"|#|unnamed:\d+(\.\d+)?|\.\.\.\d+|x\.\d+|level0|field1|index|cat|row(id|names?)?"
    r"|(ogc|orig)?fid\d?|[gou]id|objectid\d?\*?"
)
_NAME = re.compile(
    r"(#|well|bore|(bore|drill)?hole|bh|piezometer|station|sensor|site|location|point|sample|row"
    r"|stn|obs|test|run|record)?(id\d*|no\.?|n°|nr\.?|num|number|name|index|label|code|#)?"
)
_AS_A_NAME = re.compile(r"(?i:id)[\W_].*|.*([\W_](?i:id|no|nr|cd|code|key|name)\.?|[a-z]I[Dd])")
_WHEN = re.compile(r"date|year|month|day|hour|time|datetime|timestamp")


def fold(text: str) -> str:
    """The text without case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]", "", unicodedata.normalize("NFKC", text).casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """'Pressure (kPa)' is ('Pressure', 'kPa')."""
    for pattern in _WITH_UNIT:
        if len(heading) < 200 and (match := pattern.fullmatch(heading)):
            return match[1], match[2].strip()
    return heading, ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def name_of(heading: str) -> str:
    """The form in which headings are compared."""
    name = fold(split_unit(heading)[0])
    return _SYNONYMS.get(name, name)


def meaning_of(heading: str) -> str:
    """The coordinate that the heading surely names, or else its name."""
    name = name_of(heading)
    plain = name.replace(".", "")
    return next((role for role, pattern in _SURELY.items() if pattern.fullmatch(plain)), name)


def resembles(heading: str, axis: str) -> bool:
    """Whether the heading suggests x, y or z."""
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[XYZ])(?=[A-Z][a-z])", " ", heading))
    return any(map(_PERHAPS[axis].fullmatch, [*words, meaning_of(heading)]))


def column_name(heading: str) -> str:
    """The name under which observations carry a column: 'Screen top (m)' is screen_top."""
    name = split_unit(heading)[0]
    if name == "t":  # a T is a temperature or a transmissivity
        return "time"
    return _COLUMNS.get(fold(name), "_".join(_words(name)))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).lower())


def is_row_number(heading: str) -> bool:
    return bool(_ROW_NUMBER.fullmatch(fold(heading)))


def is_name(heading: str) -> bool:
    """Whether the column names things, even if it does so by numbers."""
    return bool(_NAME.fullmatch(name_of(heading)) or _AS_A_NAME.fullmatch(heading))


def is_time(heading: str) -> bool:
    return bool(_WHEN.fullmatch(fold(column_name(heading))))


def is_label(heading: str) -> bool:
    """Whether the column may hold numbers, but never a measurement."""
    placing = meaning_of(heading) in _SURELY
    return placing or is_row_number(heading) or is_name(heading) or is_time(heading)
