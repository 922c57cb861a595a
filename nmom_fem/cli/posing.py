"""The mesh and the problem that the options describe."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.cli.parser import CONDENSATES, EQUATIONS, FORMULAS, FORMULAS_IN_U, REQUIRED, TABLES
from nmom_fem.discrete.spaces import HIGHEST_DEGREE, degree_of
from nmom_fem.errors import InputError
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import describe
from nmom_fem.mesh.refinement import refine
from nmom_fem.mesh.revolution import revolved
from nmom_fem.mesh.tagged import global_cells, is_spectral
from nmom_fem.problem.formula.translation import check_formula, names_in, split_list
from nmom_fem.problem.named import condensates, equations
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.memory import require_room
from nmom_fem.storage.folder import names_folder
from nmom_fem.storage.state import Stored

_BETWEEN = "between (no such folder exists)"
_SHAPING = ("cells", "cell_type", "size", "radial", "axisymmetric")


def check_formulas(options: Namespace) -> None:
    """And that each named number is used: a misspelt one would change nothing."""
    names, used = [name for name, _ in options.constants], set()
    texts = _list_formulas(options, (*FORMULAS, "initial"))
    ends = getattr(options, "between", None) or []
    texts += [(_BETWEEN, end) for end in ends if not names_folder(MPI.COMM_WORLD, end)]
    for name, text in texts:
        check_formula(text, name=name, allow_u=name in FORMULAS_IN_U, constants=names)
        used |= names_in(text, name)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"--set gives {name} twice")
        if name not in used:
            hint = f"; give --{name} instead" * (name in EQUATIONS[options.equation][1])
            raise InputError(f"--set gives {name}, which no formula uses{hint}")


def _list_formulas(options: Namespace, names: Iterable[str]) -> list[tuple[str, str]]:
    """List each formula that these options hold, after its option's name."""
    found = []
    for name in names:
        given = getattr(options, name, None)
        if name in TABLES and isinstance(given, str):
            given = tuple(entry for row in given.split(";") for entry in split_list(row))
        texts = given if isinstance(given, tuple) else [given]
        found += [(name, text) for text in texts if isinstance(text, str)]
    return found


def vary(options: Namespace, how: str) -> tuple[str, Any, Callable[..., Problem]]:
    """The name of the one number that is given as a range, the range, and the problem along it."""
    own = {name: getattr(options, name) for name in EQUATIONS[options.equation][1]}
    ranges = [(name, value, False) for name, value in own.items() if isinstance(value, list)]
    ranges += [(name, value, True) for name, value in options.constants if isinstance(value, list)]
    if len(ranges) != 1:
        raise InputError(
            f"{options.command} needs exactly one parameter as {how}, not {len(ranges)}"
        )
    if missing := [name for name in REQUIRED if own.get(name, 0) is None]:
        raise InputError(f"the following arguments are required: --{', --'.join(missing)}")
    ((first, span, is_named),), make = ranges, pose_problem(options)
    varied = [(first, is_named)]
    if follow := getattr(options, "follow", None):
        varied.append((follow[0], follow[0] in dict(options.constants)))

    def problem_at(*values: float) -> Problem:
        changes, constants = dict[str, float](), dict(options.constants)
        for (name, is_named), value in zip(varied, values, strict=True):
            (constants if is_named else changes)[name] = value
        return make(**changes, constants=constants)

    return first, span, problem_at


def begin_followed(options: Namespace) -> None:
    """Give the number that --follow names its first value, as if --set or its own flag had."""
    if options.follow is None:
        return
    name, span = options.follow
    if not isinstance(span, list):
        raise InputError(f"--follow needs a range, as {name}=START:STOP")
    constants, own = dict(options.constants), name.replace("-", "_")
    texts = _list_formulas(options, (each for each in FORMULAS if each != "measure"))
    is_named = any(name in names_in(text, name) for _, text in texts)
    is_own = not is_named and name not in constants and own in EQUATIONS[options.equation][1]
    if isinstance(getattr(options, own) if is_own else constants.get(name), list):
        raise InputError(f"{name} is the branch's own parameter; --follow needs a second one")
    if is_own and own not in (*FORMULAS_IN_U, *TABLES, "vector_potential"):
        options.follow = own, span
        setattr(options, own, span[0])
    elif is_named:
        options.constants = [*(pair for pair in options.constants if pair[0] != name)]
        options.constants.append((name, span[0]))
    else:
        raise InputError(f"--follow names {name}, which is no number of the equation or a formula")


def pose_problem(options: Namespace, stored: Stored | None = None) -> Callable[..., Problem]:
    """Builds the mesh once. Keywords of the result replace the equation's parameters."""
    if options.facet_tags is not None and options.mesh is None:
        raise InputError("--facet-tags goes with --mesh, which gives the cells")
    inherited, before = None, {}
    if stored is not None and options.domain is None and options.mesh is None:
        inherited, before = stored.u.function_space, stored.record["problem"]
    usual_degree = 2 if inherited is None else degree_of(inherited)
    degree = usual_degree if options.degree is None else options.degree
    validation.whole("degree", degree, 1, HIGHEST_DEGREE)
    validation.whole("refine", options.refine, 0, 40)
    if inherited is None:
        mesh = _mesh(options, degree)
    elif all(
        getattr(options, name) is None
        for name in _SHAPING[: -1 if "axisymmetric" in before else None]
    ):
        mesh = _refine(inherited.mesh, options, degree)
    else:
        mesh = _mesh(_on_stored_domain(options, before), degree)
    dirichlet = _join(options.dirichlet) or before.get("dirichlet", "all")
    parameters = {name: getattr(options, name) for name in EQUATIONS[options.equation][1]}
    parameters = {name: value for name, value in parameters.items() if value is not None}
    parameters["constants"] = dict(options.constants)
    equation = getattr(
        condensates if options.equation in CONDENSATES else equations, options.equation
    )
    return lambda **changes: equation(
        mesh, **(parameters | changes), degree=degree, dirichlet=dirichlet
    )


def _join(repeated: list[str] | None) -> str | None:
    if repeated is not None and not all(part.strip() for part in repeated):
        raise InputError("--dirichlet is empty; give all, none, or boundary names or numbers")
    return None if repeated is None else ",".join(repeated)


def _on_stored_domain(options: Namespace, before: dict[str, Any]) -> Namespace:
    if "domain" not in before:
        raise InputError(
            "--cells, --cell-type, --size, --radial and --axisymmetric shape a built-in domain, "
            "and the stored mesh is none; use --refine, or give --domain or --mesh"
        )
    given = {name: value for name, value in vars(options).items() if value is not None}
    stored = {name: before.get(name) for name in ("domain", *_SHAPING)}
    return Namespace(**(vars(options) | stored | given))


def _mesh(options: Namespace, degree: int) -> Mesh:
    if options.mesh is not None:
        from nmom_fem.mesh.files import read_mesh

        for name in _SHAPING[1:-1]:
            if getattr(options, name) is not None:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} shapes a built-in domain, and --mesh has its own cells")
        mesh = read_mesh(options.mesh, facet_tags=options.facet_tags, cells=options.cells)
        options.mesh_notes = mesh.labels.notes  # they may explain a later refusal
        return _refine(revolved(mesh) if options.axisymmetric else mesh, options, degree)
    is_solid = options.radial is not None or options.axisymmetric
    usual = "ball" if is_solid else "square"
    if options.equation in CONDENSATES:
        usual = "space" if is_solid else "plane"
    name = usual if options.domain is None else options.domain
    source = describe(name, **{each: getattr(options, each) for each in _SHAPING})
    source["cells"] *= 2**options.refine
    require_room_for(MPI.COMM_WORLD, source, degree, options.memory_limit)
    return build(MPI.COMM_WORLD, source, geometry_degree=max(2, degree))


def _refine(mesh: Mesh, options: Namespace, degree: int) -> Mesh:
    cells = global_cells(mesh) * 2 ** (mesh.topology.dim * options.refine)
    require_room(
        mesh.comm,
        mesh.topology.cell_name(),
        cells,
        degree,
        options.memory_limit,
        has_matrix=not is_spectral(mesh),
    )
    return refine(mesh, options.refine)
