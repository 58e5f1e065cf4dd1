"""`fespde export`."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.images.maps import GEOTIFF
from ..linalg.parallel import total
from .decisions import finished_run, require_new, write_map
from .terminal import say


def export(folder: Path, output: Path, spacing: float | None, crs: str | None) -> None:
    if output.suffix.lower() not in GEOTIFF:
        raise InputError(f"end the name {output} with .tif.")
    require_new(output)
    with finished_run(folder) as posterior:
        fields = {"mean": posterior.mean, "std": posterior.std, **posterior.fields}
        comm = posterior.space.comm
        known = {name: x for name, x in fields.items() if total(comm, np.isfinite(x).sum())}
        write_map(folder, posterior, known, output, spacing, crs)
    say(f"Wrote {output}, with the bands {', '.join(known)}.")
