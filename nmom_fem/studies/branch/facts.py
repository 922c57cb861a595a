"""What a diagram says of each solution: its energy, its heights, and the user's measure of it."""

from dataclasses import dataclass
from typing import Any

from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.extrema import extrema
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.problem.forms import check_form
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.evidence import describe_sizes
from nmom_fem.studies.branch.family import ExtendedState, Family


@dataclass(frozen=True)
class Measure:
    """An integral over the domain: of a formula, or of what a function makes of u in UFL."""

    integrand: Any

    def __post_init__(self) -> None:
        if not (isinstance(self.integrand, str) or callable(self.integrand)):
            raise InputError(
                f"measure must be a formula or a function of u, not {self.integrand!r}"
            )

    @property
    def label(self) -> str:
        return f"∫ {self.integrand}" if isinstance(self.integrand, str) else "measure"

    def read(self, problem: Problem) -> Any:
        """State it in UFL. Raises InputError if it does not suit the problem."""
        if callable(self.integrand):
            return check_form("measure(u)", self.integrand(problem.u), 0, problem.mesh)
        return problem.read_formula("measure", self.integrand)

    def __call__(self, level: Level, x: Array) -> float:
        problem, assembler, cells = level.problem, level.assembler, level.functional.l2
        if isinstance(stated := self.read(problem), Expr):  # so its numbers compile nothing
            parts = cells.by_cell(cells.integrand([stated]), assembler.lifted(x))
            return level.comm.allreduce(float(parts.sum()))
        assembler.set_state(x)
        return assembler.scalar(compile_form(problem.weighted(problem.with_quadrature(stated))))


def describe(
    family: Family, state: ExtendedState, measure: Measure | None = None
) -> dict[str, Any]:
    """Measure the fields that points and events share."""
    manifold, point = family.pose(state)
    level = manifold.level
    facts = describe_sizes(level, point, extrema(level.problem.field.profile(point.u)))
    facts |= {"measure": measure(level, point.x)} if measure else {}
    energy = 0.0 if abs(point.energy) < NEARLY_ZERO**1.5 else point.energy  # of the zero solution
    return {"value": float(state.value), "energy": energy, **facts}
