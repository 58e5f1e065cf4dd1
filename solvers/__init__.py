"""Forward and adjoint models. They use only the public names of `fespde`."""

from .aquifer.mesh import mesh_around_wells as mesh_around_wells
from .aquifer.model import Aquifer as Aquifer
from .aquifer.wells import Pumping as Pumping
from .aquifer.wells import Wells as Wells
from .blur import Blur as Blur
from .darcy.model import Darcy as Darcy
from .diffusion import Diffusion as Diffusion
from .direct import Direct as Direct
from .radon.model import Radon as Radon
from .resistivity.files import read_survey as read_survey
from .resistivity.impedance.scan import Scan as Scan
from .resistivity.model import Resistivity as Resistivity
