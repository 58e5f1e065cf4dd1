"""Finite-element Bayesian inversion with SPDE priors.

Names are imported on first use, so that `fespde setup` and `--help` run without Firedrake.
"""

import os
from typing import TYPE_CHECKING

import lazy_loader

# MPI ranks are the parallelism; threads on top of them only fight over the cores.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
# numba would write a colour code to stdout at exit, after a program's last line.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")

if not TYPE_CHECKING:
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
