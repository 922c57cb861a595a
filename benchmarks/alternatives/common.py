"""What the plain DOLFINx alternatives share: Hénon, p = 3, l = 2, with u = 0 on the boundary."""

import argparse
import json

from mpi4py import MPI  # isort: skip
import numpy as np
import ufl
from dolfinx import fem, io, mesh


def space_and_condition() -> tuple[fem.FunctionSpace, fem.DirichletBC]:
    parser = argparse.ArgumentParser()
    parser.add_argument("--domain", choices=("square", "cube"))
    parser.add_argument("--cells", type=int)
    parser.add_argument("--mesh", help="an XDMF file, with curved cells or straight ones")
    parser.add_argument("--degree", type=int, default=2)
    options = parser.parse_args()
    comm, ghosts = MPI.COMM_WORLD, mesh.GhostMode.none
    if options.mesh:
        with io.XDMFFile(comm, options.mesh, "r") as file:
            domain = file.read_mesh(ghosts)
    else:
        dimension = 2 if options.domain == "square" else 3
        create = mesh.create_rectangle if dimension == 2 else mesh.create_box
        corners = [[-1.0] * dimension, [1.0] * dimension]
        domain = create(comm, corners, [options.cells] * dimension, ghost_mode=ghosts)
    space, facet = fem.functionspace(domain, ("Lagrange", options.degree)), domain.topology.dim - 1
    domain.topology.create_connectivity(facet, facet + 1)
    dofs = fem.locate_dofs_topological(space, facet, mesh.exterior_facet_indices(domain.topology))
    return space, fem.dirichletbc(0.0, dofs, space)


def start(x: np.ndarray) -> np.ndarray:
    """The start of the paper's comparisons."""
    return np.prod(1 - x**2, axis=0) * (2 * (x[0] - 0.5) ** 2 + (x[1] + 0.5) ** 2)


def load(u: fem.Function, v: ufl.core.expr.Expr) -> ufl.Form:
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return ufl.dot(x, x) * u * u * u * v * ufl.dx(degree=2 * u.ufl_element().degree + 2)


def stiffness(u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=_stiffness_degree(u))


def _stiffness_degree(u: ufl.core.expr.Expr) -> int:
    is_curved = u.ufl_function_space().mesh.geometry.cmaps[0].degree > 1
    return 2 * u.ufl_element().degree - (0 if is_curved else 2)


def report(space: fem.FunctionSpace, **facts: float) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"dofs": space.dofmap.index_map.size_global, **facts}))
