"""Newton's method across a branch: the state and the parameters are found together."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Point, error_unit
from nmom_fem.manifolds.sphere import feasible_set
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.newton import KrylovSpace, Newton
from nmom_fem.optimize.objective import Model, Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array, total
from nmom_fem.studies.branch.family import DiscretisationError, ExtendedState, Family

_STOPPING = Stopping(tol=1e-9, max_iterations=10)
_POLISHED = 1e-12  # what one step beyond that tolerance aims at
_DIFFERENCE = 1e-6  # of a parameter's size; the tangent is good to as much
_NARROW = 1e-3  # of its value: a size over which such a difference would drown in rounding


@dataclass(frozen=True)
class Correction:
    """A solution with a unit tangent for each normal: on its side, and in the other's plane."""

    state: ExtendedState
    tangent: ExtendedState
    steps: int
    side: ExtendedState | None = None  # with two parameters


@dataclass(frozen=True)
class Corrector:
    """Measures lengths: the state's H-norm over `size`, and each parameter over its own size."""

    family: Family
    size: float
    value_sizes: tuple[float, float]

    def product(self, first: ExtendedState, second: ExtendedState) -> float:
        states = self.family.product(first.x, second.x) / self.size**2
        return states + float(self.shares(first) @ self.shares(second))

    def shares(self, direction: ExtendedState) -> Array:
        """Give the parameters' parts of a direction, in lengths."""
        return direction.values / self.value_sizes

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
        held: ExtendedState | None = None,
        polish: bool = False,
    ) -> Correction | None:
        """Find the solution on the plane through `guess` that is normal to `direction`.

        Two parameters need a second normal, `held`. The parts along the `frozen` modes stay as they
        are, and so do their equations. None if Newton's method falters, or strays beyond `reach`.
        The tolerance is a share of the whole equation. To `polish` is to take one step beyond it,
        which a value far below the other coefficients needs.
        """
        normals = [self.unit(each) for each in (direction, held) if each is not None]
        try:
            with np.errstate(all="ignore"):
                return _Bordered(self, guess, normals, reach).solve(list(frozen), polish)
        except DiscretisationError:
            raise
        except (InputError, _Strayed):  # the former for a value that the problem does not take
            return None


class _Strayed(Exception):
    """An iterate is out of reach of the guess, or has no energy."""


@dataclass(frozen=True, kw_only=True)
class _BorderedPoint(Point):
    state: ExtendedState
    slopes: Array  # of the residual, by each parameter
    drifts: Array  # of the state, where a parameter moves the manifold


class _Bordered(Objective):
    """The equation, with each parameter as one more unknown and each plane as one more row.

    Its vectors have the parameters, scaled to the H-norm, as the last entries of rank 0.
    """

    def __init__(
        self, corrector: Corrector, guess: ExtendedState, normals: list[ExtendedState], reach: float
    ) -> None:
        super().__init__(feasible_set(corrector.family.anchor))
        self._corrector, self._family, self._count = corrector, corrector.family, len(normals)
        self._guess, self._reach = guess, reach
        self._units = np.array(corrector.value_sizes[: self._count]) / corrector.size
        images = [self.manifold.riesz.inner(normal.x) / corrector.size for normal in normals]
        shares = [corrector.shares(normal)[: self._count] for normal in normals]
        self._rows = np.array([*map(self._join, images, shares)])
        # A parameter that is a normal keeps its value to the last digit.
        is_axis = [self._family.norm(n.x) == 0 and n.values.prod() == 0 for n in normals]
        self._fixes = np.array([normal.values != 0 for normal in normals]) & np.c_[is_axis]

    def solve(self, frozen: list[Array], polish: bool) -> Correction | None:
        self.hold(start := self._pose(self._guess), frozen)
        newton = Newton(self, largest_radius=math.inf, least_forcing=_DIFFERENCE)
        outcome = minimise(self, self.pinned(start), (newton, newton.accept), _STOPPING)
        if not (outcome.is_usable and isinstance(point := outcome.point, _BorderedPoint)):
            return None
        with self.model(point) as model:
            loads = [self._join(0 * point.x, row) for row in np.eye(self._count)]
            solved = [KrylovSpace(self.comm, model, load, _DIFFERENCE).solve() for load in loads]
            step = None
            if polish and (excess := outcome.gradient_norm / (_POLISHED * point.norm)) > 1:
                step, _, _ = KrylovSpace(self.comm, model, model.residual, 1 / excess).solve()
        if not all(missed < math.sqrt(_DIFFERENCE) for _, _, missed in solved):
            return None
        tangent, *side = (
            self._corrector.unit(self._split(point, each[0], np.delete(self._fixes, own, 0)))
            for own, each in enumerate(solved)
        )
        with suppress(_Strayed):
            # Where the system is nearly singular, a step that rounding drives may lead far off.
            if step is not None:
                point = min(point, self.retract(point, -step), key=lambda p: self.gradient(p).norm)
        state = replace(point.state, x=point.x.copy())
        return Correction(state, tangent, outcome.iterations, *side)

    def retract(self, point: Point, step: Array) -> _BorderedPoint:
        assert isinstance(point, _BorderedPoint)
        state = point.state.plus(1, self._split(point, step, self._fixes))
        if not self._corrector.length(state.plus(-1, self._guess)) <= self._reach:
            raise _Strayed
        return cast(_BorderedPoint, self.pinned(self._pose(state)))

    @contextmanager
    def model(self, point: Point) -> Iterator[Model]:
        assert isinstance(point, _BorderedPoint)
        self.manifold, size = self._family.at(point.state), len(point.x)

        def apply(vector: Array) -> Array:
            change = self._split(point, vector)
            image = inner.hessian(vector[:size]) + change.values[: self._count] @ point.slopes
            borders = total(self.comm, self._rows @ np.append(change.x, vector[size:]))
            return self._join(image, borders)

        with super().model(point) as inner:
            yield Model(
                self._join(point.residual, np.zeros(self._count)),
                apply,
                lambda load: np.append(inner.precondition(load[:size]), load[size:]),
            )

    def _pose(self, state: ExtendedState) -> _BorderedPoint:
        """Evaluate a state beside its values, and then at them."""
        family, count = self._family, self._count
        lengths = _DIFFERENCE * np.maximum(self._corrector.value_sizes, _NARROW * abs(state.values))
        shifts = [family.inward(state, number, lengths[number]) for number in range(count)]
        places = [*(state.plus(1, shift) for shift in shifts), state]
        points = list(filter(None, (family.at(place).point(state.x) for place in places)))
        if len(points) < len(places):
            raise _Strayed
        (*beside, point), steps = points, np.array([[shift.values.sum()] for shift in shifts])
        slopes = np.array([each.residual - point.residual for each in beside]) / steps
        slopes[np.abs(slopes) < math.sqrt(NEARLY_ZERO)] = 0  # keeps the zero solution exactly 0
        drifts = np.array([each.x - point.x for each in beside]) / steps
        # The tolerance is relative to the state, unless that is far below the branch's size.
        norm = error_unit(family.norm(point.x), self._corrector.size)
        fields, state = vars(replace(point, norm=norm)), replace(state, x=point.x)
        return _BorderedPoint(**fields, state=state, slopes=slopes, drifts=drifts)

    def _join(self, x: Array, last: Array) -> Array:
        return np.append(x, last if self.comm.rank == 0 else [])

    def _split(
        self, point: _BorderedPoint, vector: Array, fixes: np.ndarray | None = None
    ) -> ExtendedState:
        size = len(point.x)
        values = self._units * self.comm.bcast(vector[size:].tolist())
        if fixes is not None:
            values[fixes.any(axis=0)[: self._count]] = 0
        return ExtendedState(vector[:size] + values @ point.drifts, *values.tolist())
