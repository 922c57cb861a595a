"""The commands and their options. Nothing heavy is imported, so `--help` is instant."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, get_args

import nmom_fem
from nmom_fem.cli import values
from nmom_fem.errors import InputError
from nmom_fem.keywords import Keyword, declared_in
from nmom_fem.mesh.domains.catalogue import DOMAINS
from nmom_fem.optimize.method_choice import METHODS
from nmom_fem.solver.settings import (
    DYNAMICS,
    BarrierOptions,
    BranchOptions,
    IterationOptions,
    SolveOptions,
    StatesOptions,
)

_ADDED_TERMS = ("kirchhoff", "coulomb", "vector_potential", "winding")
_SHARED = ("boundary_value", "mass", *_ADDED_TERMS)
EQUATIONS = {
    "henon": ("-Δu = |x|^l |u|^(p-1) u", ("p", "l", *_SHARED)),
    "nlse": ("-Δu + (ω|x|² + λ) u = u³", ("omega", "lambda", *_SHARED)),
    "power": ("-Δu + a u = g |u|^(p-1) u", ("p", "a", "g", *_SHARED)),
    "general": ("-Δu + a u = f, with f = ∂F/∂u", ("a", "potential", "nonlinearity", *_SHARED)),
    "gpe": (
        "the least of ∫ ½|∇u|² + V|u|² + ½B|u|⁴ - W ū L_z u with ∫|u|² = M",
        ("trap", "interaction", "rotation", "mass", "dipolar", "potential", *_ADDED_TERMS),
    ),
    "mixture": (
        "the least of Σ ∫ ½|∇u_j|² + V|u_j|² + ½ Σ B_jk|u_j|²|u_k|² with each ∫|u_j|² = M_j",
        ("masses", "interactions", "trap", "rotation", *_ADDED_TERMS),
    ),
}
CONDENSATES = ("gpe", "mixture")  # whose usual domain is the whole plane or space
TABLES = ("masses", "interactions")
FORMULAS_IN_U = ("potential", "nonlinearity", "measure")
FORMULAS = ("a", "g", "trap", "boundary_value", "vector_potential", *TABLES, *FORMULAS_IN_U)
REQUIRED = ("p", "omega", "lambda", *TABLES)
_PARAMETERS = {  # help, and the default
    "p": ("the power: above 1, and at most 5 in 3D unless it is radial", None),
    "l": ("the weight's exponent, at least 0", 0.0),
    "omega": ("ω, the strength of the trap", None),
    "lambda": ("λ, the shift", None),
    "a": ("a formula in x y z r", "0"),
    "g": ("a formula in x y z r", "1"),
    "potential": ("F, a formula in x y z r u, whose integral is taken off E", None),
    "nonlinearity": ("f, a formula in x y z r u, in place of F", None),
    "trap": ("V, a formula in x y z r", "r^2/2"),
    "interaction": ("B, positive for repulsion", 0.0),
    "rotation": ("W, about the z axis", 0.0),
    "boundary_value": ("u on the Dirichlet boundary, a formula in x y z r (default 0)", None),
    "mass": ("M: seek the least energy with ∫u² = M (for gpe, 1 by default)", None),
    "kirchhoff": ("B: add (B/4)(∫|∇u|²)² to E", None),
    "coulomb": (
        "C: add (C/4)∫φ|u|² to E, with -Δφ = |u|²; for gpe twice that. C < 0 attracts",
        None,
    ),
    "masses": ("M1,M2,…: numbers, or formulas in those of --set", None),
    "interactions": ('the symmetric matrix "B11,B12;B21,B22", with entries likewise', None),
    "vector_potential": ("AX AY [AZ], formulas in x y z r: ∇ becomes ∇ - iA, and u complex", None),
    "winding": ("M: seek u = f exp(iMθ), with --radial 2 or --axisymmetric", None),
    "dipolar": ("D: add (D/2)∫|u|²(U∗|u|²) for dipoles along z, with --domain space", None),
}
_STUDIES = {
    "solve": "find the ground state",
    "sweep": "solve along one parameter, given as START:STOP:COUNT or as 2,3,5",
    "states": "find the lowest few solutions",
    "barrier": "find the lowest saddle between two minima",
    "branch": "draw the bifurcation diagram along one parameter, given as START:STOP",
}
_SWITCHES = (
    *("--no-line-search", "--no-verify", "--sign-changing", "--stable", "--axisymmetric"),
    *("--force", "--json", "--quiet"),
)
_READERS: dict[str, Callable[[str], Any]] = {
    "step": values.step,
    "at": values.lengths,
    "follow": partial(values.assignment, values.span),
}
_BETWEEN = (
    "two formulas or result folders, which descend to the minima (default: the two lowest, from "
    "the higher to the lower)"
)
_JSON = "Print one JSON document, and nothing else, on standard output."
_EXAMPLE = "example: mpirun -n 2 nmom-fem solve henon --p 3 --l 1 --domain disk --out results/disk"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return parser().parse_args(_with_attached_values(arguments))


def _with_attached_values(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--a -x^2` as `--a=-x^2`, or argparse would take the value for an option."""
    joined: list[str] = []
    flag = ""
    for word in arguments:
        flag = word if word.startswith("--") else flag
        last = joined[-1] if joined else ""
        wants_value = last.startswith("--") and "=" not in last and last not in _SWITCHES
        is_signed = word.startswith("-") and not word.startswith("--") and word != "-h"
        if is_signed and flag in ("--between", "--vector-potential"):  # which take several
            joined.append(f" {word}")
        elif is_signed and wants_value:
            joined[-1] = f"{last}={word}"
        else:
            joined.append(word)
    return joined


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="nmom-fem", description=nmom_fem.__doc__, epilog=_EXAMPLE)
    top.add_argument("--version", action="version", version=f"nmom-fem {nmom_fem.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for study, purpose in _STUDIES.items():
        command = commands.add_parser(study, help=purpose, description=purpose, epilog=_EXAMPLE)
        equations = command.add_subparsers(dest="equation", required=True, metavar="EQUATION")
        for name, (equation, _) in EQUATIONS.items():
            _add_study(equations.add_parser(name, help=equation, description=equation), study, name)
    purpose = "find the l at which Hénon's ground state loses its symmetry"
    _add_critical(commands.add_parser("critical", help=purpose, description=purpose))
    commands.add_parser("doctor", help="check the installation, and say how to mend it")
    return top


def _add_study(command: argparse.ArgumentParser, study: str, equation: str) -> None:
    ranges = {"sweep": values.numbers, "branch": values.span}.get(study)
    group = _add_equation(command, equation, ranges)
    if study == "states":
        group.add_argument("--count", type=int, required=True, metavar="K", help="how many")
    if study == "barrier":
        group.add_argument("--between", nargs=2, type=str.lstrip, metavar=("A", "B"), help=_BETWEEN)
    _add_discretisation(command, equation)
    own = {"states": StatesOptions, "barrier": BarrierOptions, "branch": BranchOptions}
    keywords = declared_in(own.get(study, SolveOptions))
    iteration = {name: keywords.pop(name) for name in declared_in(IterationOptions)}
    _add_keywords(
        command.add_argument_group("which solution, how accurately, and where to"), keywords
    )
    _add_keywords(command.add_argument_group("iteration"), iteration)
    command.add_argument("--json", action="store_true", help=_JSON)


def _add_equation(
    command: argparse.ArgumentParser, equation: str, ranges: Callable[[str], Any] | None
) -> argparse._ArgumentGroup:
    """Add the equation's parameters. `ranges` reads those that a study may vary."""
    group, number = command.add_argument_group("equation"), ranges or values.number
    for name in EQUATIONS[equation][1]:
        purpose, default = _PARAMETERS[name]
        kind: Any = str if name in FORMULAS else number
        if ranges and name in FORMULAS and name not in (*FORMULAS_IN_U, *TABLES):
            kind = partial(values.formula_or_range, ranges)
        purpose += "" if default is None else f" (default {default})"
        how = {"type": kind, "default": default, "metavar": "FORMULA" if name in FORMULAS else "X"}
        if name == "vector_potential":
            how |= {"type": str.lstrip, "nargs": "+", "action": values.Formulas}
        elif (equation, name) == ("mixture", "trap"):
            how |= {"type": str, "default": None, "action": values.Formulas}
            purpose += "; once, or once for each component"
        is_required = name in REQUIRED and ranges is not values.span  # --follow may give it
        group.add_argument(_flag(name), required=is_required, help=purpose, **how)
    group.add_argument(
        "--set",
        dest="constants",
        action="append",
        default=[],
        type=partial(values.assignment, number),
        metavar="NAME=VALUE",
        help="a named number for the formulas; may be repeated",
    )
    return group


def _add_discretisation(command: argparse.ArgumentParser, equation: str) -> None:
    group = command.add_argument_group("discretisation")
    where, add = group.add_mutually_exclusive_group(), group.add_argument
    usual = "plane" if equation in CONDENSATES else "square"
    where.add_argument("--domain", metavar="NAME", help=f"{', '.join(DOMAINS)} (default {usual})")
    where.add_argument("--mesh", metavar="FILE", help="a mesh, a CAD shape or a Gmsh script")
    add("--facet-tags", metavar="FILE", help="take the boundary tags from this second mesh file")
    add(
        "--size", type=values.lengths, metavar="L", help="the half-width, L1,L2[,L3], or the radius"
    )
    add("--radial", type=int, metavar="N", help="among radial functions in N dimensions")
    add(
        "--axisymmetric",
        action="store_true",
        default=None,
        help="among functions of z and the distance from the z axis; a --mesh is the section x ≥ 0",
    )
    add("--cells", type=int, metavar="N", help="cells across a built-in domain or a CAD shape")
    add("--cell-type", metavar="NAME", help="triangle, quadrilateral, tetrahedron or hexahedron")
    add("--degree", type=int, metavar="K", help="Lagrange degree, 1 to 8 (default 2)")
    add("--refine", type=int, default=0, metavar="N", help="halve the cell size N times")
    add(
        "--dirichlet",
        action="append",
        metavar="WHERE",
        help="all (default), none, or boundary names or numbers with commas; the rest is Neumann",
    )


def _add_keywords(group: argparse._ArgumentGroup, keywords: dict[str, tuple[Any, Keyword]]) -> None:
    """Add a flag for each keyword of the Python interface."""
    for name, (kind, keyword) in keywords.items():
        meaning, kinds = keyword.meaning.replace("%", "%%"), get_args(kind)
        if name == "petsc_options":  # PETSC_OPTIONS serves
            continue
        if bool in kinds and keyword.default and name != "quiet":
            group.add_argument(
                _flag(f"no_{name}"),
                dest=name,
                action="store_false",
                help=f"Do not {meaning[0].lower()}{meaning[1:]}",
            )
        elif bool in kinds:
            group.add_argument(_flag(name), action="store_true", help=meaning)
        else:
            read_value: Any = int if int in kinds else values.number if float in kinds else str
            meaning += "" if keyword.default is None else f" (default {keyword.default})"
            choices = {"method": METHODS, "dynamics": DYNAMICS}.get(name)
            group.add_argument(
                _flag(name),
                type=_READERS.get(name, read_value),
                choices=choices,
                metavar=keyword.metavar or "X",
                help=meaning,
            )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_critical(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--domain", required=True, metavar="NAME", help="interval, disk, ball or square")
    add("--p", type=values.numbers, required=True, help="a number, 2,3,5 or START:STOP:COUNT")
    add("--method", choices=("eigenvalue", "bisection"), default="eigenvalue")
    add("--cells", type=int, metavar="N", help="of the finer of the two meshes compared")
    add("--degree", type=int, metavar="K", help="Lagrange degree")
    add(
        "--resolution",
        type=values.number,
        default=1e-4,
        metavar="EPS",
        help="relative width at which bisection stops (default 1e-4)",
    )
    shared = {
        name: declared_in(SolveOptions)[name] for name in ("out", "force", "restart", "quiet")
    }
    _add_keywords(command.add_argument_group("output"), shared)
    add("--json", action="store_true", help=_JSON)
