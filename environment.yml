# The FEniCS project's own build of DOLFINx:
#   conda env create -f environment.yml && conda activate femda && pip install .
name: femda
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - slepc4py
  - mpich
  - pip
