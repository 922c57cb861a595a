"""Find an event again at higher degrees and on finer meshes, for its error and its accuracy."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from nmom_fem.analysis.error.estimate import Estimator
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import error_unit
from nmom_fem.mesh.change import NotPortableError
from nmom_fem.runtime.parallel import Indices
from nmom_fem.solver.accuracy.refinement import (
    Finer,
    RefinementFailed,
    mark_largest,
    raise_degree,
    refinements,
    split_cells,
)
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.events import MOST_STEPS, Root, visit
from nmom_fem.studies.branch.family import ExtendedState, Family

_SAME_VALUE = 3e-7  # eigenvalues that no mesh can tell apart
_MOST_ROUNDS = 25
_FLOOR = 1e-9  # what the solvers leave of a value's relative error


@dataclass(frozen=True)
class RefinedEvent:
    family: Family  # open until the next event is refined
    state: ExtendedState
    error: float | None  # relative
    crossings: range  # the numbers of the eigenvalues that vanish, as far as the meshes can tell


class EventRefiner:
    """Refines the events of one family, and keeps the higher degrees, which serve them all."""

    def __init__(self, run: Run, base: Family) -> None:
        self.run, self.base = run, base
        self._raised: dict[int, Family] = {}  # by degree
        self._split = run.resources.enter_context(ExitStack())

    def __call__(self, corrector: Corrector, root: Root) -> RefinedEvent:
        self._split.close()
        self._corrector, self._root = corrector, root
        accuracy, values = self.run.settings.accuracy, [root.point.state.value]
        best = RefinedEvent(self.base, root.point.state, None, _cluster(root, _SAME_VALUE))
        with suppress(RefinementFailed, NotPortableError):
            for new, _ in refinements(self.run, self._choose, self._find_again, _MOST_ROUNDS):
                family, state = self._corrector.family, new.point.state
                values.append(state.value)
                shifts = np.abs(np.diff(values)) / error_unit(values[0], self.base.width)
                crossings = _cluster(new, max(abs(new.first_value), _SAME_VALUE))
                rest = _FLOOR + _truncation(family, state)
                if accuracy is None:  # the branch's own mesh, whose error this shows
                    return replace(best, error=2 * shifts[0] + rest, crossings=crossings)
                ratio = min(shifts[-1] / max(shifts[-2], _FLOOR), 0.97) if len(shifts) > 1 else 0.6
                error = 1.5 * shifts[-1] * max(ratio / (1 - ratio), 0.1) + rest
                best = RefinedEvent(family, state, error, crossings)
                if error <= accuracy or error < 2 * rest:
                    break
        return best

    def _choose(self) -> Finer:
        """Raise the degree first, and once it is high, split cells."""
        family, level = self._corrector.family, self._corrector.family.anchor
        degree, highest = level.problem.degree, 5 if level.dimension < 3 else 4
        if family is self.base or (family is self._raised.get(degree) and degree < highest):
            return raise_degree(self.run, level, degree + 1)
        return split_cells(self.run, level, self._mark())

    def _mark(self) -> Indices:
        """Mark where the state has its error; for the zero state, where the vanishing mode has."""
        family, here = self._corrector.family, self._root.point
        x, mode = here.state.x, here.stability.vector(self._root.crossing)
        manifold = family.at(here.state.value)
        point = manifold.point(
            x if family.norm(x) or mode is None else 1e-3 * self._corrector.size * mode
        )
        assert point is not None
        estimator = Estimator(manifold.level)
        return mark_largest(manifold.level, estimator.indicators(estimator(manifold, point)), 0.05)

    def _find_again(self, finer: Finer) -> Root | None:
        source, value = self._corrector.family, self._root.point.state.value
        if finer.degree == source.anchor.problem.degree:
            family = self._split.enter_context(source.changed(finer, value))
        else:
            family = self._raised.get(finer.degree) or self.base.changed(finer, value)
            self._raised[finer.degree] = self.run.resources.enter_context(family)
        transfer = Transfer(source.at(value).level, family.at(value).level, finer.change)
        corrector = Corrector(family, self._corrector.size)
        if (root := _relocate(self.run, corrector, transfer, self._root)) is not None:
            self._corrector, self._root = corrector, root
        return root


def _relocate(run: Run, corrector: Corrector, transfer: Transfer, root: Root) -> Root | None:
    """Carry a root to another level, and find it there by the secant method along the tangent."""
    old, crossing, near = root.point, root.crossing, root.point.stability.moved(transfer)
    state = ExtendedState(transfer.state(old.state.x), old.state.value)
    tangent = ExtendedState(transfer.vectors([old.tangent.x])[0], old.tangent.value)
    corrector.family.move_anchor(state)
    slope, first, step = root.slope, None, 0.0
    for _ in range(MOST_STEPS):
        if (found := visit(run, corrector, state, tangent, near, crossing)) is None:
            return None
        value, tangent = found.stability.value(crossing), found.tangent
        if abs(step) > 1e-5 and (secant := (value - near.value(crossing)) / step) * slope > 0:
            slope = secant
        first, step = value if first is None else first, -value / slope
        if abs(value) < 3e-6:  # one more step leaves about the square; a fold is a parabola
            last = ExtendedState(tangent.x, tangent.value / (2 if root.is_fold else 1))
            moved = replace(found, state=found.state.plus(step, last))
            return Root(moved, crossing, slope, root.is_fold, first)
        if abs(step) > 0.2:
            return None
        state, near = found.state.plus(step, tangent), found.stability
    return None


def _cluster(root: Root, tolerance: float) -> range:
    """Number the eigenvalues that are within the tolerance of the one that vanishes."""
    stability = root.point.stability
    close = np.flatnonzero(np.abs(stability.values - stability.value(root.crossing)) <= tolerance)
    return range(int(close.min(initial=root.crossing)), int(close.max(initial=root.crossing)) + 1)


def _truncation(family: Family, state: ExtendedState) -> float:
    """Estimate the relative error of a value that comes from cutting the domain off."""
    manifold = family.at(state.value)
    point = manifold.point(state.x)
    return 20 * manifold.level.problem.geometry.extent.truncation_error(point.u) if point else 0.0
