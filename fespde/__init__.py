"""Finite-element Bayesian inversion with SPDE priors.

Names are imported on first use, so that `fespde setup` and `--help` run without Firedrake.
"""

from typing import TYPE_CHECKING

import lazy_loader

from .launch import require_one_world, set_defaults

set_defaults()
require_one_world()

if not TYPE_CHECKING:
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
