# rattler-build build --recipe recipe --channel conda-forge
package:
  name: nmom-fem
  version: 0.3.0

source:
  path: ..

build:
  number: 0
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - nmom-fem = nmom_fem.cli.main:main

requirements:
  host:
    - python 3.12.*
    - pip
    - setuptools >=77
  # No MPI is named: the package runs on DOLFINx's build for either.
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc * real*
    - petsc4py
    - mpi4py >=4
    - h5py >=3.11
    - lz4 >=4
    - matplotlib-base >=3.9
    - meshio >=5.3.5
    - numpy >=2
    - python-gmsh >=4.13
    - scipy >=1.13
    - threadpoolctl >=3.5
    # Forms are compiled as they are needed.
    - c-compiler >=1.11
    - setuptools >=77

tests:
  - script:
      - nmom-fem doctor
      - nmom-fem solve henon --p 3 --l 0 --domain interval

about:
  license: MIT
  license_file: LICENSE
  summary: Ground states of semilinear elliptic PDEs by Nehari manifold optimization, on DOLFINx
