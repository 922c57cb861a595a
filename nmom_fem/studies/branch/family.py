"""A problem along its parameter, or along two, on one discretisation."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.mesh.tagged import node_checksum
from nmom_fem.problem.metrics import ConvexMetric, Metric
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, dot
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.starts.given import read_start

type Span = tuple[float, float]


@dataclass(frozen=True)
class ExtendedState:
    """A state with the values of the parameters; or a direction among such."""

    x: Array
    value: float
    second: float = 0.0

    @property
    def values(self) -> Array:
        return np.array([self.value, self.second])

    def plus(self, factor: float, other: "ExtendedState") -> "ExtendedState":
        value, second = self.value + factor * other.value, self.second + factor * other.second
        return ExtendedState(self.x + factor * other.x, float(value), float(second))

    def times(self, factor: float) -> "ExtendedState":
        return self.axis(0, 0).plus(factor, self)

    def axis(self, number: int, length: float = 1.0) -> "ExtendedState":
        """Make the direction in which only one parameter changes."""
        return ExtendedState(np.zeros_like(self.x), *(length * np.eye(2)[number]).tolist())

    def moved(self, transfer: Transfer) -> "ExtendedState":
        """Take a direction to another level."""
        return replace(self, x=transfer.vectors([self.x])[0])


class DiscretisationError(InputError):
    """The parameter changes the unknowns themselves, which no shorter step can mend."""


class Family:
    """Poses the equation for one value at a time; all share the metric of the `anchor` level."""

    anchor: Level

    def __init__(
        self,
        problem_at: Callable[..., Problem],
        spans: tuple[Span, ...],
        choice: SolverChoice,
        changes: tuple[Finer, ...] = (),
        metric: type[Metric] = ConvexMetric,
    ) -> None:
        self.problem_at, self.spans, self.choice, self.changes = problem_at, spans, choice, changes
        self.span, self.metric = spans[0], metric
        self._anchored, self._current = ExitStack(), ExitStack()
        self._latest: tuple[list[float], Manifold] | None = None
        self._first: tuple[Problem, int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._current.__exit__(*error)
        self._anchored.__exit__(*error)

    def changed(self, finer: Finer, state: ExtendedState) -> "Family":
        """Make the family on another discretisation, anchored at a state's values. Close it."""
        changes = (*self.changes, finer)
        family = Family(self.problem_at, self.spans, self.choice, changes, self.metric)
        family.anchor_at(family.problem(*state.values))
        return family

    def problem(self, *values: float) -> Problem:
        problem = self.problem_at(*map(float, values[: len(self.spans)]))
        if not isinstance(problem, Problem):
            raise InputError(f"problem_at must return a Problem, not {problem!r}")
        # A script may move the nodes of the very same mesh.
        self._first = self._first or (problem, node_checksum(problem.mesh))
        if anywhere(problem.mesh.comm, not _have_same_unknowns(*self._first, problem)):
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
        self.anchor = level = self._anchored.enter_context(Level(problem, self.choice, self.metric))
        if x is not None and (point := feasible_set(level).point(x)):
            level.follow(point.x, point.multipliers)
        # Now, before `problem_at` may reuse its Constants for another value.
        _ = level.riesz, level.functional, level.linear_coefficient

    def move_anchor(self, state: ExtendedState) -> None:
        """Take the metric at a state, unless the present one serves as well."""
        problem = self.problem(*state.values)
        if problem.metric_needs_state:
            self.anchor_at(problem, state.x)
            return
        old, new = self.anchor.linear_coefficient, problem.linear_coefficient()
        if anywhere(self.anchor.comm, not np.array_equal(np.maximum(old, 0), np.maximum(new, 0))):
            self.anchor_at(problem)

    def at(self, state: ExtendedState) -> Manifold:
        """Pose the equation for a state's values. It is valid until the next call."""
        values = state.values[: len(self.spans)].tolist()
        if self._latest is None or self._latest[0] != values:
            self._forget()
            level = Level(self.problem(*values), self.choice, self.metric)
            self._current.enter_context(level).borrow(self.anchor)
            self._latest = values, feasible_set(level)
        return self._latest[1]

    def pose(self, state: ExtendedState) -> tuple[Manifold, Point]:
        """Pose the equation for a solution, and evaluate it there."""
        point = (manifold := self.at(state)).point(state.x)
        assert point is not None
        return manifold, point

    def read(self, start: Any, value: float) -> ExtendedState:
        """Turn a Function or a Result into a state, for a value."""
        manifold = self.at(place := ExtendedState(np.zeros(0), value))
        return replace(place, x=read_start(manifold, manifold.level, start))

    def inward(self, state: ExtendedState, number: int, length: float) -> ExtendedState:
        """Make a change of one parameter toward the middle of its range, where it is valid."""
        middle = sum(self.spans[number]) / 2
        return state.axis(number, length if state.values[number] < middle else -length)

    def product(self, first: Array, second: Array) -> float:
        return dot(self.anchor.comm, first, self.anchor.riesz.inner(second))

    def norm(self, x: Array) -> float:
        return abs(self.product(x, x)) ** 0.5

    def _forget(self) -> None:
        self._latest = None
        self._current.close()


def _have_same_unknowns(first: Problem, checksum: int, second: Problem) -> bool:
    return (
        first.space.ufl_element() == second.space.ufl_element()
        and node_checksum(second.mesh) == checksum
        and np.array_equal(first.held, second.held)
    )
