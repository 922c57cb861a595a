"""A problem along its parameter, on one discretisation."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.problem.metrics import ConvexMetric
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, dot
from nmom_fem.solver.accuracy.refinement import Finer


@dataclass(frozen=True)
class ExtendedState:
    """A state and a value of the parameter; or a direction among such pairs."""

    x: Array
    value: float

    def plus(self, factor: float, other: "ExtendedState") -> "ExtendedState":
        return ExtendedState(self.x + factor * other.x, self.value + factor * other.value)

    def times(self, factor: float) -> "ExtendedState":
        return ExtendedState(factor * self.x, factor * self.value)


class DiscretisationError(InputError):
    """The parameter changes the unknowns themselves, which no shorter step can mend."""


class Family:
    """Poses the equation for one value at a time; all share the metric of the `anchor` level."""

    anchor: Level

    def __init__(
        self,
        problem_at: Callable[[float], Problem],
        span: tuple[float, float],
        choice: SolverChoice,
        changes: tuple[Finer, ...] = (),
    ) -> None:
        self.problem_at, self.span, self.choice, self.changes = problem_at, span, choice, changes
        self.width = abs(span[1] - span[0])
        self._anchored, self._current = ExitStack(), ExitStack()
        self._latest: tuple[float, Manifold] | None = None
        self._first: Problem | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._current.__exit__(*error)
        self._anchored.__exit__(*error)

    def changed(self, finer: Finer, value: float) -> "Family":
        """Make the family on another discretisation, anchored at a value; the caller closes it."""
        family = Family(self.problem_at, self.span, self.choice, (*self.changes, finer))
        family.anchor_at(family.problem(value))
        return family

    def problem(self, value: float) -> Problem:
        problem = self.problem_at(value)
        if not isinstance(problem, Problem):
            raise InputError(f"problem_at must return a Problem, not {problem!r}")
        self._first = self._first or problem
        if anywhere(problem.mesh.comm, not _have_same_unknowns(self._first, problem)):
            raise DiscretisationError(
                "along a branch the mesh, the space and the Dirichlet boundary must stay the same; "
                "for a rotation, start above 0"
            )
        problem = problem.with_present_data() if self.changes else problem.prepared()
        for finer in self.changes:
            problem = problem.on(finer.change, finer.degree)
        return problem

    def anchor_at(self, problem: Problem, x: Array | None = None) -> None:
        """Take the metric of this problem, at the state x if one is given."""
        self._forget()
        self._anchored.close()
        self.anchor = level = self._anchored.enter_context(
            Level(problem, self.choice, ConvexMetric)
        )
        if x is not None and (point := feasible_set(level).point(x)):
            level.follow(point.x, point.multiplier)
        # Now, before `problem_at` may reuse its Constants for another value.
        _ = level.riesz, level.functional, level.linear_coefficient

    def move_anchor(self, state: ExtendedState) -> None:
        """Take the metric at a state, unless the present one serves as well."""
        problem = self.problem(state.value)
        if problem.metric_needs_state:
            self.anchor_at(problem, state.x)
            return
        old, new = self.anchor.linear_coefficient, problem.linear_coefficient()
        if anywhere(self.anchor.comm, not np.array_equal(np.maximum(old, 0), np.maximum(new, 0))):
            self.anchor_at(problem)

    def at(self, value: float) -> Manifold:
        """Pose the equation for a value. It is valid until the next call."""
        if self._latest is None or self._latest[0] != value:
            self._forget()
            level = self._current.enter_context(
                Level(self.problem(value), self.choice, ConvexMetric)
            )
            level.borrow(self.anchor)
            self._latest = value, feasible_set(level)
        return self._latest[1]

    def product(self, first: Array, second: Array) -> float:
        return dot(self.anchor.comm, first, self.anchor.riesz.inner(second))

    def norm(self, x: Array) -> float:
        return abs(self.product(x, x)) ** 0.5

    def _forget(self) -> None:
        self._latest = None
        self._current.close()


def _have_same_unknowns(first: Problem, second: Problem) -> bool:
    return (
        first.space.ufl_element() == second.space.ufl_element()
        and np.array_equal(first.mesh.geometry.x, second.mesh.geometry.x)
        and np.array_equal(first.held, second.held)
    )
