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
  # Otherwise the solver may take a generic BLAS and the reference LAPACK, which are several times slower.
  - libblas=*=*openblas
  - liblapack=*=*openblas
  - pip
