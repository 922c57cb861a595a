"""Find an event again at higher degrees and on finer meshes, for its error and its accuracy."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nmom_fem.analysis.error.estimate import Estimator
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
from nmom_fem.studies.branch.events import (
    FAINT_FORCE,
    MOVED,
    ContinuationPoint,
    Root,
    converge,
    measure_force,
)
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.branch.finer import FinerFamilies

_SAME_VALUE = 3e-7  # eigenvalues that no mesh can tell apart
_MOST_ROUNDS = 25
_FLOOR = 1e-9  # what the solvers leave of a value's error, over its size

type RootFinder = Callable[[Run, Corrector, Root], Root | None]


@dataclass(frozen=True)
class RefinedEvent:
    family: Family  # open until the next event is refined
    state: ExtendedState
    crossings: range  # the numbers of the eigenvalues that vanish, as far as the meshes can tell
    absolute_error: float | None = None
    is_lost: bool = False  # whether one degree more has no such event nearby
    imperfection: float = 0.0  # a force along the vanishing mode that is not the mesh's doing

    @property
    def value(self) -> float:
        """That of the parameter; 0 if it cannot be told from 0."""
        return self.state.value if abs(self.state.value) > (self.absolute_error or 0) else 0.0

    @property
    def error(self) -> float | None:
        """Relative to the value, unless that is 0."""
        return self.absolute_error and float(self.absolute_error / (abs(self.value) or 1))


class EventRefiner:
    """Refines the events of one family."""

    def __init__(self, run: Run, families: FinerFamilies) -> None:
        self.run, self.families = run, families

    def __call__(
        self, corrector: Corrector, root: Root, find: RootFinder = converge, weight: float = 0.0
    ) -> RefinedEvent:
        """Refine a root. A shift of the second parameter adds to its error with this `weight`."""
        self.families.forget()
        self._corrector, self._root, self._find, self._is_lost = corrector, root, find, False
        accuracy, places = self.run.settings.accuracy, [root.point.state.values]
        best = RefinedEvent(corrector.family, root.point.state, _cluster(root, _SAME_VALUE))
        forces = [measure_force(corrector, root)]
        size = max(abs(places[0][0]), corrector.value_sizes[0] / 10)
        with self.run.phase("refinement"), suppress(RefinementFailed, NotPortableError):
            for new, _ in refinements(self.run, self._choose, self._find_again, _MOST_ROUNDS):
                family, state = self._corrector.family, new.point.state
                places.append(state.values)
                forces.append(measure_force(self._corrector, new))
                shifts = np.abs(np.diff(places, axis=0)) @ [1, weight] / size
                crossings = _cluster(new, max(abs(new.first_value), _SAME_VALUE))
                rest = _FLOOR + _truncation(family, state)
                if accuracy is None:  # the branch's own mesh, whose error this shows
                    error = 2 * shifts[0] + rest
                    best = replace(best, crossings=crossings, absolute_error=size * error)
                    break
                ratio = min(shifts[-1] / max(shifts[-2], _FLOOR), 0.97) if len(shifts) > 1 else 0.6
                error = 1.5 * shifts[-1] * max(ratio / (1 - ratio), 0.1) + rest
                best = RefinedEvent(family, state, crossings, size * error)
                if (best.error or 0) <= accuracy or error < 2 * rest:
                    break
        is_lost = self._is_lost and best.absolute_error is None
        persists = len(forces) > 1 and forces[-1] > max(forces[0] / 2, FAINT_FORCE)
        return replace(best, is_lost=is_lost, imperfection=forces[-1] * persists)

    def _choose(self) -> Finer:
        """Raise the degree first, and once it is high, split cells."""
        family, level = self._corrector.family, self._corrector.family.anchor
        degree, highest = level.problem.degree, 5 if level.dimension < 3 else 4
        is_low = degree < highest and self.families.has_base_cells(family)
        if is_low or family is self.families.base:
            return raise_degree(self.run, level, degree + 1)
        return split_cells(self.run, level, self._mark())

    def _mark(self) -> Indices:
        """Mark where the state has its error; for the zero state, where the vanishing mode has."""
        family, here = self._corrector.family, self._root.point
        state, mode = here.state, here.stability.vector(self._root.crossing)
        if mode is not None and not family.norm(state.x):
            state = replace(state, x=1e-3 * self._corrector.size * mode)
        manifold, point = family.pose(state)
        estimator = Estimator(manifold.level)
        return mark_largest(manifold.level, estimator.indicators(estimator(manifold, point)), 0.05)

    def _find_again(self, finer: Finer) -> Root | None:
        corrector, point, transfer = self.families.carry(self._corrector, self._root.point, finer)
        held = self._root.held and self._root.held.moved(transfer)
        root = self._find(self.run, corrector, replace(self._root, point=point, held=held))
        if root is None or _has_strayed(corrector, point, root.point):
            self._is_lost = True
            return None
        self._corrector, self._root = corrector, root
        return root


def _has_strayed(corrector: Corrector, old: ContinuationPoint, new: ContinuationPoint) -> bool:
    """Tell whether a root is another solution: by its state, or by its eigenvalues near 0."""
    pairs = zip(old.stability.values, new.stability.values, strict=False)
    drift = max(abs(first - second) for first, second in pairs if abs(first) < 1)
    return max(drift, corrector.family.norm(new.state.x - old.state.x) / corrector.size) > 2 * MOVED


def _cluster(root: Root, tolerance: float) -> range:
    """Number the eigenvalues that are within the tolerance of the one that vanishes."""
    stability, own = root.point.stability, root.crossing
    if root.is_fold:  # beside which lies a mode that is always soft, sooner than a second event
        tolerance = _SAME_VALUE
    is_close = np.abs(stability.values - stability.value(own)) <= tolerance
    is_close &= [(w is None) == (stability.vector(own) is None) for w in stability.vectors]
    close = np.flatnonzero(is_close)
    first = int(close.min(initial=own))
    return range(first, first + max(len(close), 1))


def _truncation(family: Family, state: ExtendedState) -> float:
    """Estimate the relative error of a value that comes from cutting the domain off."""
    manifold, point = family.pose(state)
    return 20 * manifold.level.problem.geometry.extent.truncation_error(point.u)
