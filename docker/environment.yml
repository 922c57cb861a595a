# conda env create -f docker/environment.yml && conda activate nmom-fem && make demo
name: nmom-fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - mpi4py>=4
  - c-compiler>=1.11
  - h5py>=3.11
  # With BLIS, which conda may pick otherwise, small products take several times as long.
  - libblas=*=*openblas
  - lz4>=4
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2
  - python-gmsh>=4.13
  - scipy>=1.13
  - threadpoolctl>=3.5
  - make
  - pip
  - setuptools>=77
