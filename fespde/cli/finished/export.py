"""`fespde export`."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.images.maps import GEOTIFF
from ...linalg.parallel import total
from ..terminal import say
from .decisions import field_of, finished_run, part_of, require_new, write_map


def export(
    folder: Path, output: Path, spacing: float | None, crs: str | None, unknown: str | None
) -> None:
    if output.suffix.lower() not in GEOTIFF:
        raise InputError(f"end the name {output} with .tif.")
    require_new(output)
    with finished_run(folder) as posterior:
        name, part = part_of(posterior, unknown)
        space, rows = field_of(name, part)
        fields = {"mean": part.mean, "std": part.std, **part.natural(), **part.fields}
        known = {k: x[rows] for k, x in fields.items() if total(space.comm, np.isfinite(x).sum())}
        write_map(folder, part, space, known, output, spacing, crs)
    say(f"Wrote {output}, with the bands {', '.join(known)}.")
