"""What environment.yml asks for."""

import re
from pathlib import Path

ENVIRONMENT_FILE = Path(__file__).with_name("environment.yml")
_DEPENDENCIES = ENVIRONMENT_FILE.read_text(encoding="utf-8").partition("\ndependencies:")[2]
_PINS = dict(re.findall(r"- ([\w-]+)=([\d.]+)", _DEPENDENCIES))

FIREDRAKE, PETSC, H5PY = _PINS["firedrake"], _PINS["petsc"], _PINS["h5py"]
# Firedrake takes any later one, but `Transient` works with its blocks, which may change.
PYADJOINT = f"pyadjoint-ad=={_PINS['pyadjoint-ad']}.*"
SCIKIT_SPARSE = _PINS["scikit-sparse"]
CONDA_PACKAGES: list[str] = re.findall(r"^  - (?!python\b)(\S+)", _DEPENDENCIES, re.MULTILINE)
BUILD_TOOLS = (
    "setuptools", "wheel", "cython", "pkgconfig", "pybind11", "petsctools", "rtree",
    "firedrake-rtree",
)  # fmt: skip
