"""Forward and adjoint models. They use only the public names of `fespde`."""

from .blur import Blur as Blur
from .darcy.model import Darcy as Darcy
from .diffusion import Diffusion as Diffusion
from .direct import Direct as Direct
from .radon.model import Radon as Radon
