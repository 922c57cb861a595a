"""Newton's method on a branch, across it: the state and the parameter are found together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmom_fem.discrete.krylov import solve_by_gmres
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Point
from nmom_fem.runtime.parallel import Array, Linear, dot, total
from nmom_fem.studies.branch.family import DiscretisationError, Family, Node

_TOLERANCE, _ROUNDING = 1e-9, 1e-7  # of the residual, relative to the state's size
_MOST_STEPS = 10
_STEADY_SLOPE = 1e-3  # after a residual this small, the derivative by the parameter is kept
_DIFFERENCE = 1e-6  # of the parameter's range
_MOST_KRYLOV_STEPS = 200


@dataclass(frozen=True)
class Correction:
    node: Node
    tangent: Node  # of unit length, on the side of the direction that was given
    steps: int


class Corrector:
    """Lengths weigh the state's H-norm by `size`, and the parameter by its range."""

    def __init__(self, family: Family, size: float) -> None:
        self.family, self.size = family, size

    def product(self, first: Node, second: Node) -> float:
        states = self.family.product(first.x, second.x) / self.size**2
        return states + first.value * second.value / self.family.width**2

    def length(self, node: Node) -> float:
        return math.sqrt(abs(self.product(node, node)))

    def unit(self, direction: Node) -> Node:
        return direction.times(1 / self.length(direction))

    def correct(
        self, guess: Node, direction: Node, frozen: Sequence[Array] = (), reach: float = math.inf
    ) -> Correction | None:
        """The solution on the plane through `guess` that is normal to `direction`.

        Its parts along the `frozen` modes stay as they are, and so do their equations. None if
        Newton's method falters, or strays beyond `reach`.
        """
        try:
            with np.errstate(all="ignore"):
                return self._iterate(guess, self.unit(direction), list(frozen), reach)
        except DiscretisationError:
            raise
        except InputError:  # the parameter has left the values that the problem takes
            return None

    def _iterate(
        self, guess: Node, normal: Node, frozen: list[Array], reach: float
    ) -> Correction | None:
        family, node, previous = self.family, guess, math.inf
        is_value_fixed = family.norm(normal.x) == 0
        for steps in range(_MOST_STEPS + 1):
            # First, as the equation at the node itself must be the last one asked for.
            beside = self._beside(node) if previous > _STEADY_SLOPE else None
            manifold = family.at(node.value)
            if (point := manifold.point(node.x)) is None:
                return None
            if beside is not None:
                slope = (beside[0] - point.residual) / beside[1]
                slope[np.abs(slope) < 1e-60] = 0  # keeps the zero solution exactly 0
            system = _Bordered(self, point, slope, normal, frozen + manifold.retracted_along(point))
            error = system.dual_norm(point.residual) / (family.norm(point.x) + 1e-2 * self.size)
            is_done = error <= _TOLERANCE or _ROUNDING >= error > previous / 2
            if not is_done and not (
                error < previous * (2 if steps == 1 else 0.8) and steps < _MOST_STEPS
            ):
                return None
            with manifold.hessian(point) as hessian:
                operator = manifold.perturbations(point).restrict(hessian)
                if is_done:
                    tangent = system.solve(operator, np.zeros_like(point.x), 1.0, 1e-6)
                    solution = Node(point.x.copy(), node.value)
                    return Correction(solution, self.unit(tangent), steps) if tangent else None
                forcing = min(1e-2, max(error, 0.03 * _TOLERANCE / error))
                if (step := system.solve(operator, -point.residual, 0.0, forcing)) is None:
                    return None
            node, previous = node.plus(1, step), error
            node = Node(node.x, guess.value) if is_value_fixed else node
            if not self.length(node.plus(-1, guess)) <= reach:
                return None
        return None

    def _beside(self, node: Node) -> tuple[Array, float]:
        """The residual at a value shifted toward the middle of the range, and the shift."""
        family = self.family
        shift = math.copysign(_DIFFERENCE * family.width, sum(family.span) / 2 - node.value)
        point = family.at(node.value + shift).point(node.x)
        return (np.full_like(node.x, np.nan) if point is None else point.residual), shift


class _Bordered:
    """E″ dx + slope dλ = f, with the product of (dx, dλ) and `normal` given."""

    def __init__(
        self, corrector: Corrector, point: Point, slope: Array, normal: Node, frozen: list[Array]
    ) -> None:
        self._corrector, self._level = corrector, corrector.family.anchor
        self._comm, self._riesz, self._slope = self._level.comm, self._level.riesz, slope
        self._row = (
            self._riesz.inner(normal.x) / corrector.size**2,
            normal.value / corrector.family.width**2,
        )
        self._modes = np.reshape(frozen, (len(frozen), len(point.x)))
        images = np.reshape([self._riesz.inner(mode) for mode in frozen], self._modes.shape)
        gram = total(self._comm, self._modes @ images.T)
        self._duals = np.linalg.pinv(gram, 1e-8, hermitian=True) @ images if frozen else images

    def _free(self, x: Array) -> Array:
        return x - total(self._comm, self._duals @ x) @ self._modes if len(self._modes) else x

    def _free_covector(self, f: Array) -> Array:
        return f - total(self._comm, self._modes @ f) @ self._duals if len(self._modes) else f

    def _precondition(self, f: Array) -> Array:
        return self._free(self._riesz.precondition(self._free_covector(f)))

    def dual_norm(self, f: Array) -> float:
        return math.sqrt(abs(dot(self._comm, self._free_covector(f), self._precondition(f))))

    def solve(self, hessian: Linear, load: Array, product: float, tolerance: float) -> Node | None:
        """By GMRES, on vectors that hold the parameter as the last entry of rank 0."""
        comm, size, width = self._comm, len(load), self._corrector.family.width
        # A unit of arclength is about as long in the Euclidean norm, in the state or the parameter.
        unit = self._corrector.size * self._corrector.family.euclidean_per_h

        def split(vector: Array) -> Node:
            return Node(
                self._free(vector[:size]), comm.bcast(float(vector[size:].sum())) * width / unit
            )

        def join(x: Array, last: float) -> Array:
            return np.append(x, [last * unit] * (comm.rank == 0))

        def apply(vector: Array) -> Array:
            node = split(vector)
            image = self._precondition(hessian(node.x) + node.value * self._slope)
            return join(
                image + vector[:size] - node.x,
                dot(comm, self._row[0], node.x) + self._row[1] * node.value,
            )

        solution = solve_by_gmres(
            comm, apply, join(self._precondition(load), product), tolerance, _MOST_KRYLOV_STEPS
        )
        return None if solution is None else split(solution)
