"""Every use of DOLFINx's private attributes, so that a new release has one file to break."""

from typing import Any

import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.mesh import Mesh
from mpi4py import MPI


def unwrap(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's Python classes."""
    return wrapper._cpp_object


def share_cells(first: Mesh, second: Mesh) -> bool:
    """Whether the meshes have one topology, whatever their geometries."""
    return unwrap(first.topology) is unwrap(second.topology)


def belongs_to(condition: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    return bool(unwrap(space).contains(condition.function_space))


def adjacency(links: np.ndarray, offsets: np.ndarray | None = None) -> Any:
    return unwrap(graph.adjacencylist(links, offsets))


def join_mesh(comm: MPI.Comm, topology: Any, geometry: Any, element: Any) -> Mesh:
    """Make a Mesh from a C++ topology, a Python geometry and its UFL element."""
    return Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, unwrap(geometry)), ufl.Mesh(element))
