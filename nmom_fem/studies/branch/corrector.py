"""Newton's method across a branch: the state and the parameter are found together."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Point, error_unit
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.newton import KrylovSpace, Newton
from nmom_fem.optimize.objective import Model, Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, dot
from nmom_fem.studies.branch.family import DiscretisationError, ExtendedState, Family

_STOPPING = Stopping(tol=1e-9, max_iterations=10)
_DIFFERENCE = 1e-6  # of the parameter's range; the tangent is good to as much


@dataclass(frozen=True)
class Correction:
    state: ExtendedState
    tangent: ExtendedState  # of unit length, on the side of the direction that was given
    steps: int


class Corrector:
    """Measures lengths, with the state's H-norm over `size` and the parameter over its range."""

    def __init__(self, family: Family, size: float) -> None:
        self.family, self.size = family, size

    def product(self, first: ExtendedState, second: ExtendedState) -> float:
        states = self.family.product(first.x, second.x) / self.size**2
        return states + first.value * second.value / self.family.width**2

    def length(self, direction: ExtendedState) -> float:
        return math.sqrt(abs(self.product(direction, direction)))

    def unit(self, direction: ExtendedState) -> ExtendedState:
        return direction.times(1 / self.length(direction))

    def without_noise(self, x: Array) -> Array:
        """Take a state for zero if it is no larger than the error of a tangent."""
        return x if self.family.norm(x) > _DIFFERENCE * self.size else 0 * x

    def correct(
        self,
        guess: ExtendedState,
        direction: ExtendedState,
        frozen: Sequence[Array] = (),
        reach: float = math.inf,
    ) -> Correction | None:
        """Find the solution on the plane through `guess` that is normal to `direction`.

        Its parts along the `frozen` modes stay as they are, and so do their equations. None if
        Newton's method falters, or strays beyond `reach`.
        """
        try:
            with np.errstate(all="ignore"):
                return _Bordered(self, guess, self.unit(direction), reach).solve(list(frozen))
        except DiscretisationError:
            raise
        except (InputError, _Strayed):  # the former for a value that the problem does not take
            return None


class _Strayed(Exception):
    """An iterate is out of reach of the guess, or has no energy."""


@dataclass(frozen=True, kw_only=True)
class _BorderedPoint(Point):
    value: float
    slope: Array  # of the residual, by the parameter
    drift: Array  # of the state, where the parameter moves the manifold


class _Bordered(Objective):
    """The equation, with the parameter as one more unknown and the plane as one more row.

    Its vectors have the parameter, scaled to the H-norm, as the last entry of rank 0.
    """

    def __init__(
        self, corrector: Corrector, guess: ExtendedState, normal: ExtendedState, reach: float
    ) -> None:
        super().__init__(feasible_set(corrector.family.anchor))
        self._corrector, self._family = corrector, corrector.family
        self._guess, self._reach, self._unit = guess, reach, self._family.width / corrector.size
        row = self._join(self.manifold.riesz.inner(normal.x), normal.value / self._unit)
        self._row, self._is_value_fixed = row / corrector.size, self._family.norm(normal.x) == 0

    def solve(self, frozen: list[Array]) -> Correction | None:
        self.hold(start := self._pose(self._guess), frozen)
        newton = Newton(self, largest_radius=math.inf, least_forcing=_DIFFERENCE)
        outcome = minimise(self, self.pinned(start), (newton, newton.accept), _STOPPING)
        if not (outcome.is_usable and isinstance(point := outcome.point, _BorderedPoint)):
            return None
        with self.model(point) as model:
            along = KrylovSpace(self.comm, model, self._join(0 * point.x, 1.0), _DIFFERENCE)
        tangent, _, missed = along.solve()
        if not missed < math.sqrt(_DIFFERENCE):
            return None
        state = ExtendedState(point.x.copy(), point.value)
        return Correction(
            state, self._corrector.unit(self._split(point, tangent)), outcome.iterations
        )

    def retract(self, point: Point, step: Array) -> Point:
        assert isinstance(point, _BorderedPoint)
        change = self._split(point, step)
        value = point.value if self._is_value_fixed else point.value + change.value
        state = ExtendedState(point.x + change.x, value)
        if not self._corrector.length(state.plus(-1, self._guess)) <= self._reach:
            raise _Strayed
        return self.pinned(self._pose(state))

    @contextmanager
    def model(self, point: Point) -> Iterator[Model]:
        assert isinstance(point, _BorderedPoint)
        self.manifold, size = self._family.at(point.value), len(point.x)

        def apply(vector: Array) -> Array:
            change = self._split(point, vector)
            image = inner.hessian(vector[:size]) + change.value * point.slope
            return self._join(image, dot(self.comm, self._row, np.append(change.x, vector[size:])))

        with super().model(point) as inner:
            yield Model(
                self._join(point.residual, 0.0),
                apply,
                lambda load: np.append(inner.precondition(load[:size]), load[size:]),
            )

    def _pose(self, state: ExtendedState) -> _BorderedPoint:
        """Evaluate a state beside its value, toward the middle of the range, and then at it."""
        family = self._family
        shift = math.copysign(_DIFFERENCE * family.width, sum(family.span) / 2 - state.value)
        beside, point = (family.at(state.value + each).point(state.x) for each in (shift, 0))
        if beside is None or point is None:
            raise _Strayed
        slope = (beside.residual - point.residual) / shift
        slope[np.abs(slope) < math.sqrt(NEARLY_ZERO)] = 0  # keeps the zero solution exactly 0
        # The tolerance is relative to the state, unless that is far below the branch's size.
        norm = error_unit(family.norm(point.x), self._corrector.size)
        fields, drift = vars(replace(point, norm=norm)), (beside.x - point.x) / shift
        return _BorderedPoint(**fields, value=state.value, slope=slope, drift=drift)

    def _join(self, x: Array, last: float) -> Array:
        return np.append(x, [last] * (self.comm.rank == 0))

    def _split(self, point: _BorderedPoint, vector: Array) -> ExtendedState:
        size = len(point.x)
        value = self._unit * self.comm.bcast(float(vector[size:].sum()))
        return ExtendedState(vector[:size] + value * point.drift, value)
