"""The last steps of set-up: compile what a first run would otherwise wait for.

numba keeps its kernels beside fespde's source, so each installation has to compile its own.
"""

import os
import sys
from functools import partial
from pathlib import Path

from .steps import Build, Shell, Step


def build(records: Path) -> Build:
    installed = Path(__file__).stat().st_mtime_ns
    steps = [
        Step("plane", "kernels for 2D problems", partial(_rehearse, "plane")),
        Step("solid", "kernels for 3D problems", partial(_rehearse, "solid"), beside=True),
    ]
    variables = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    return Build(records / f"kernels-{installed:x}", Path(sys.prefix), steps, variables)


def _rehearse(part: str, shell: Shell) -> None:
    shell.run(sys.executable, "-m", f"{__package__}.rehearsal", part)
