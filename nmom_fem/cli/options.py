"""The commands and their options. Nothing heavy is imported, so `--help` is instant."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

import nmom_fem
from nmom_fem.cli import values
from nmom_fem.errors import InputError
from nmom_fem.mesh.domains.catalogue import DOMAINS
from nmom_fem.optimize.method_choice import METHODS, LineSearchConstants
from nmom_fem.optimize.stopping import Stopping

EQUATIONS = {
    "henon": ("-Δu = |x|^l |u|^(p-1) u", ("p", "l")),
    "nlse": ("-Δu + (ω|x|² + λ) u = u³", ("omega", "lambda")),
    "power": ("-Δu + a u = g |u|^(p-1) u", ("p", "a", "g")),
    "general": ("-Δu + a u = ∂F/∂u", ("a", "potential")),
}
FORMULAS = ("a", "g", "potential")
_PARAMETERS = {  # help, and the default unless it is required
    "p": ("the power: above 1, and below 5 in 3D", None),
    "l": ("the weight's exponent, at least 0", 0.0),
    "omega": ("ω, the strength of the trap", None),
    "lambda": ("λ, above -λ₁ of the domain", None),
    "a": ("a formula in x y z r", "0"),
    "g": ("a formula in x y z r", "1"),
    "potential": ("F, a formula in x y z r u", None),
}
_STUDIES = {
    "solve": "find the ground state",
    "sweep": "solve along one parameter, given as START:STOP:COUNT or as 2,3,5",
    "states": "find the lowest few solutions",
}
_SWITCHES = ("--no-line-search", "--no-verify", "--sign-changing", "--force", "--json", "--quiet")
_EXAMPLE = "example: mpirun -n 2 nmom-fem solve henon --p 3 --l 1 --domain disk --out results/disk"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return parser().parse_args(_with_attached_values(arguments))


def _with_attached_values(arguments: Sequence[str]) -> list[str]:
    """Write `--a -x^2` as `--a=-x^2`, which argparse would take for another option."""
    joined: list[str] = []
    for word in arguments:
        last = joined[-1] if joined else ""
        wants_value = last.startswith("--") and "=" not in last and last not in _SWITCHES
        if wants_value and word.startswith("-") and not word.startswith("--") and word != "-h":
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
    group = command.add_argument_group("equation")
    for name in EQUATIONS[equation][1]:
        purpose, default = _PARAMETERS[name]
        kind: Any = str if name in FORMULAS else values.number
        if study == "sweep" and name != "potential":
            kind = values.formula_or_numbers if name in FORMULAS else values.numbers
        purpose += "" if default is None else " (default %(default)s)"
        group.add_argument(
            f"--{name}", type=kind, default=default, required=default is None, help=purpose
        )
    if study == "states":
        group.add_argument("--count", type=int, required=True, metavar="K", help="how many")
    _add_discretisation(command)
    _add_iteration(command)
    _add_search(command, own_starts=study == "states")
    _add_output(command, restart=study != "states")


def _add_discretisation(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("discretisation")
    where, add = group.add_mutually_exclusive_group(), group.add_argument
    where.add_argument("--domain", metavar="NAME", help=f"{', '.join(DOMAINS)} (default square)")
    where.add_argument("--mesh", metavar="FILE", help="a mesh, a CAD shape or a Gmsh script")
    add("--facet-tags", metavar="FILE", help="take the boundary tags from this second mesh file")
    add("--cells", type=int, metavar="N", help="cells across a built-in domain or a CAD shape")
    add("--cell-type", metavar="NAME", help="triangle, quadrilateral, tetrahedron or hexahedron")
    add("--degree", type=int, metavar="K", help="Lagrange degree, 1 to 8 (default 2)")
    add("--refine", type=int, default=0, metavar="N", help="halve the cell size N times")
    add("--accuracy", type=values.number, metavar="EPS", help="adapt to this relative energy error")
    add("--memory-limit", type=values.number, metavar="GB", help="for all ranks together")
    add(
        "--dirichlet",
        action="append",
        metavar="WHERE",
        help="all (default), none, or boundary names or numbers with commas; the rest is Neumann",
    )


def _add_iteration(command: argparse.ArgumentParser) -> None:
    add, number = command.add_argument_group("iteration").add_argument, values.number
    add("--method", choices=METHODS, help="default lbfgs; steepest is the paper's algorithm")
    add(
        "--step",
        type=values.step,
        metavar="S",
        help="trial step of steepest and lmm: bb or a number",
    )
    add("--no-line-search", dest="line_search", action="store_false", help="take it unchecked")
    for name, default in vars(LineSearchConstants()).items():
        flag = "--" + name.replace("_", "-")
        add(flag, type=number, metavar="X", help=f"line search constant (default {default:g})")
    add("--tol", type=number, metavar="T", help="stop at ‖gradient‖ ≤ T ‖u‖ (default 1e-7)")
    add("--abs-tol", type=number, metavar="T", help="instead, stop at ‖gradient‖ < T")
    add("--residual-tol", type=number, metavar="T", help="instead, stop at max |M⁻¹r| < T")
    add("--max-iterations", type=int, metavar="N", help=f"default {Stopping().max_iterations}")


def _add_search(command: argparse.ArgumentParser, own_starts: bool) -> None:
    add = command.add_argument_group("which solution").add_argument
    if not own_starts:
        add("--initial", metavar="FORMULA", help="start here, and from no other start")
        add("--sign-changing", action="store_true", help="the lowest sign-changing solution")
    add("--starts", type=int, metavar="N", help="how many starts the search tries")
    add("--seed", type=int, metavar="S", help="of the search (default 0)")
    add(
        "--no-verify",
        dest="verify",
        action="store_false",
        help="skip the Morse index, the escape from saddles and the error estimate",
    )


def _add_output(command: argparse.ArgumentParser, restart: bool = True) -> None:
    add = command.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="write the result there; without it nothing is written")
    add("--force", action="store_true", help="replace an earlier result in DIR")
    if restart:
        add("--restart", metavar="DIR", help="continue from what was saved there")
    add("--json", action="store_true", help="print one JSON document and nothing else")
    add("--quiet", action="store_true", help="no progress")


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
    _add_output(command)
