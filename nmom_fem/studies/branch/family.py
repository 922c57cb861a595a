"""A problem along its parameter, on one discretisation."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from nmom_fem.analysis.angular import list_angular_values
from nmom_fem.analysis.assumptions import find_landscape
from nmom_fem.analysis.morse import Spectrum, find_spectrum, residual_tolerance
from nmom_fem.analysis.symmetry.invariance import Invariance
from nmom_fem.discrete.level import Level
from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.errors import InputError
from nmom_fem.manifolds.free import Free
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.manifolds.sphere import Sphere
from nmom_fem.mesh.change import MeshChange
from nmom_fem.mesh.tagged import is_whole_space, radial_dimension
from nmom_fem.problem.named.semilinear import Semilinear
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, dot

WATCHED = 0.3  # an eigenvalue nearer to 0 limits the step
_TRANSLATION = 1e-4  # how near to 0 a whole space's translation has its eigenvalue


@dataclass(frozen=True)
class Node:
    """A state and a value of the parameter; or a direction among such pairs."""

    x: Array
    value: float

    def plus(self, factor: float, other: "Node") -> "Node":
        return Node(self.x + factor * other.x, self.value + factor * other.value)

    def times(self, factor: float) -> "Node":
        return Node(factor * self.x, factor * self.value)


@dataclass(frozen=True)
class Stability:
    """A solution's lowest eigenvalues, ascending, without those of its symmetries."""

    values: Array
    vectors: list[Array | None]  # None for a mode that a radial mesh cannot hold
    orbit: list[Array]
    morse_index: int
    spectrum: Spectrum = field(repr=False)

    @property
    def crossed(self) -> int:
        return int((self.values < 0).sum())

    def value(self, number: int) -> float:
        return float(self.values[number]) if number < len(self.values) else 1.0


class Family:
    """`at` gives the equation for one value at a time; all share the metric of `anchor`."""

    anchor: Level

    def __init__(
        self,
        problem_at: Callable[[float], Problem],
        span: tuple[float, float],
        choice: SolverChoice,
        changes: tuple[tuple[MeshChange, int], ...] = (),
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

    def changed(self, change: MeshChange, degree: int) -> "Family":
        return Family(self.problem_at, self.span, self.choice, (*self.changes, (change, degree)))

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
        if not self.changes:
            return problem.prepared().convexified()
        problem = Problem.prepared(problem)
        for change, degree in self.changes:
            problem = problem.on(change, degree)
        return problem.convexified()

    def move_anchor(self, node: Node | float) -> None:
        """Take the metric there, unless the one that there is serves as well."""
        value = node.value if isinstance(node, Node) else node
        problem = self.problem(value)
        follows = isinstance(node, Node) and (problem.mass or not isinstance(problem, Semilinear))
        if hasattr(self, "anchor") and not follows and self._has_same(problem, only_positive=True):
            return
        self._forget()
        self._anchored.close()
        self.anchor = level = self._anchored.enter_context(Level(problem, self.choice))
        self._a = (
            problem.a_values() - problem.least_a() if isinstance(problem, Semilinear) else None
        )
        if follows and isinstance(node, Node) and (point := _manifold(level).point(node.x)):
            level.follow(point.x, point.multiplier)
        # This assembles the level, before `problem_at` may reuse its Constants for another value.
        landscape = find_landscape(level)
        self.euclidean_per_h = dot(level.comm, landscape, landscape) ** 0.5 / self.norm(landscape)

    def at(self, value: float) -> Manifold:
        """Valid until the next call."""
        if self._latest is None or self._latest[0] != value:
            self._forget()
            problem = self.problem(value)
            level = self._current.enter_context(Level(problem, self.choice))
            level.borrow(self.anchor, self._has_same(problem) and not problem.is_complex)
            self._latest = value, _manifold(level)
        return self._latest[1]

    def product(self, first: Array, second: Array) -> float:
        return dot(self.anchor.comm, first, self.anchor.riesz.inner(second))

    def norm(self, x: Array) -> float:
        return abs(self.product(x, x)) ** 0.5

    def find_stability(
        self,
        invariance: Invariance,
        node: Node,
        guesses: list[Array] | None,
        index: int,
        is_sharp: bool = False,
    ) -> Stability | None:
        """`index` is the likely one. None if the eigensolver fails."""
        manifold = self.at(node.value)
        point, mesh = manifold.point(node.x), manifold.level.problem.mesh
        expected = min(index, len(guesses or []) or index)
        if point is None:
            return None
        found = find_spectrum(invariance, manifold, point, 0.0, expected, guesses, is_sharp)
        if found is None:
            return None
        modes = zip(found.values, found.vectors, found.is_symmetry, strict=True)
        pairs: list[tuple[float, Array | None]] = [
            (v, w) for v, w, is_symmetry in modes if not is_symmetry
        ]
        orbit = [
            w
            for w, is_symmetry in zip(found.vectors, found.is_symmetry, strict=True)
            if is_symmetry
        ]
        index = found.index
        if radial_dimension(mesh):
            values = list_angular_values(
                manifold, point, residual_tolerance(manifold.level, is_sharp), WATCHED + 0.05
            )
            if values is None:
                return None
            values = values[np.abs(values) > _TRANSLATION * is_whole_space(mesh)]
            pairs, index = (
                pairs + [(value, None) for value in values],
                index + int((values < 0).sum()),
            )
        pairs.sort(key=lambda pair: pair[0])
        return Stability(
            np.array([v for v, _ in pairs]), [w for _, w in pairs], orbit, index, found
        )

    def _has_same(self, problem: Problem, only_positive: bool = False) -> bool:
        """Whether its `a` is the anchor's."""
        if self._a is None or not isinstance(problem, Semilinear):
            return False
        floor = 0 if only_positive else -np.inf
        ours, theirs = (
            np.maximum(a, floor) for a in (self._a, problem.a_values() - problem.least_a())
        )
        return not anywhere(self.anchor.comm, not np.array_equal(ours, theirs))

    def _forget(self) -> None:
        self._latest = None
        self._current.close()


class DiscretisationError(InputError):
    """No step of any length can mend it."""


def _manifold(level: Level) -> Manifold:
    return Sphere(level) if level.problem.mass else Free(level)


def _have_same_unknowns(first: Problem, second: Problem) -> bool:
    return (
        first.space.ufl_element() == second.space.ufl_element()
        and np.array_equal(first.mesh.geometry.x, second.mesh.geometry.x)
        and np.array_equal(first.held, second.held)
    )
