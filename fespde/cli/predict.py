"""`fespde predict`."""

from pathlib import Path

import numpy as np

from .decisions import finished_run, points_in, print_table
from .terminal import warn


def predict(folder: Path, points: Path) -> None:
    with finished_run(folder) as posterior:
        places = points_in(posterior, points)
        mean, std = posterior.predict(places.points)
    if np.isnan(std).any():
        warn([f'the method "{posterior.summary.method}" gives no error bars, so std is nan.'])
    print_table({**places.given, "mean": mean, "std": std})
