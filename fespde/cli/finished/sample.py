"""`fespde sample`."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...inference.core.posterior import Posterior
from ...linalg.parallel import Array
from ..terminal import PICTURES
from .decisions import write_or_print

IN_A_PICTURE, MOST_IN_A_PICTURE = 4, 24


def sample(
    folder: Path, count: int | None, output: Path | None, points: Path | None, unknown: str | None
) -> None:
    if output and output.suffix.lower() in PICTURES:
        count = IN_A_PICTURE if count is None else count
        if count > MOST_IN_A_PICTURE:
            raise InputError(f"a picture holds {MOST_IN_A_PICTURE} samples. Lower --count.")

    def columns(posterior: Posterior, x: Array | None) -> dict[str, Array]:
        if not (held := posterior.samples.shape[1]):
            method = posterior.summary.method
            raise InputError(f'the method "{method}" gives no samples. Run again with another.')
        if count is not None and not 1 <= count <= held:
            raise InputError(
                f"--count must be from 1 to the {held} samples that the result holds. For more,"
                " run again with a larger `samples` in [inference]."
            )
        values = posterior.samples if x is None else posterior.samples_at(x)
        values = np.exp(values) if posterior.logarithmic else values
        # Evenly spaced, because the neighbours in a Markov chain are alike.
        chosen = np.linspace(0, held, count or held, endpoint=False).astype(int)
        return {f"sample_{number}": values[:, j] for number, j in enumerate(chosen, 1)}

    write_or_print(folder, output, points, unknown, columns)
