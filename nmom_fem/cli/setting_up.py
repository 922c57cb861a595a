"""The mesh and the problem that the options describe."""

from argparse import Namespace
from collections.abc import Callable

from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem import checks
from nmom_fem.cli.options import EQUATIONS, FORMULAS
from nmom_fem.errors import InputError
from nmom_fem.memory import require_room
from nmom_fem.mesh.builtin import build, require_room_for
from nmom_fem.mesh.catalogue import describe
from nmom_fem.mesh.refinement import refine
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.output.state import Stored
from nmom_fem.problem import equations
from nmom_fem.problem.formula import check_formula
from nmom_fem.problem.problem import Problem
from nmom_fem.problem.spaces import HIGHEST_DEGREE, degree_of


def check_formulas(options: Namespace) -> None:
    for name in (*FORMULAS, "initial"):
        if isinstance(text := getattr(options, name, None), str):
            check_formula(text, name=name, allow_u=name == "potential")


def problem_maker(options: Namespace, stored: Stored | None = None) -> Callable[..., Problem]:
    """Builds the mesh once. Keywords of the result replace the equation's parameters."""
    chosen = [options.domain, options.mesh, options.cells, options.cell_type]
    inherited = stored.u.function_space if stored and chosen == [None] * 4 else None
    usual_degree = 2 if inherited is None else degree_of(inherited)
    degree = usual_degree if options.degree is None else options.degree
    checks.whole("degree", degree, 1, HIGHEST_DEGREE)
    checks.whole("refine", options.refine, 0, 40)
    mesh = (
        _mesh(options, degree) if inherited is None else _refined(inherited.mesh, options, degree)
    )
    parameters = {name: getattr(options, name) for name in EQUATIONS[options.equation][1]}
    equation = getattr(equations, options.equation)
    return lambda **changes: equation(
        mesh, **(parameters | changes), degree=degree, dirichlet=options.dirichlet
    )


def _mesh(options: Namespace, degree: int) -> Mesh:
    if options.mesh is not None:
        from nmom_fem.mesh.files import read_mesh

        if options.cells is not None or options.cell_type is not None:
            raise InputError(
                "--cells and --cell-type shape a built-in domain; with --mesh use --refine"
            )
        return _refined(read_mesh(options.mesh), options, degree)
    name = "square" if options.domain is None else options.domain
    source = describe(name, options.cells, options.cell_type)
    source["cells"] *= 2**options.refine
    require_room_for(MPI.COMM_WORLD, source, degree, options.memory_limit)
    return build(MPI.COMM_WORLD, source, geometry_degree=max(2, degree))


def _refined(mesh: Mesh, options: Namespace, degree: int) -> Mesh:
    cells = global_cells(mesh) * 2 ** (mesh.topology.dim * options.refine)
    require_room(mesh.comm, mesh.topology.cell_name(), cells, degree, options.memory_limit)
    return refine(mesh, options.refine)
