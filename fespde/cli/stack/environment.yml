# The binaries below Firedrake, and the versions that `fespde setup` installs by either route.
# For an environment of your own:
#
#   conda env create --file environment.yml && conda activate fespde
#   pip install . && fespde setup
name: fespde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - petsc=3.26.0=real*
  - petsc4py
  - scikit-sparse=0.4.16
  - openmpi
  - mpi4py
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
  - pkg-config
# `fespde setup` compiles these against the above, and reads their versions here. conda-forge has no
# Firedrake, and its parallel h5py is built for an older HDF5 than its PETSc.
# - firedrake=2026.10.0
# - pyadjoint-ad=2026.10
# - h5py=3.16.0
