"""Where an eigenvalue vanishes between two points: on the branch's mesh, then on finer ones."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from nmom_fem.analysis.error.estimate import Estimator
from nmom_fem.analysis.error.truncation import Tail
from nmom_fem.discrete.level import Transfer
from nmom_fem.errors import TooLargeError
from nmom_fem.mesh.change import MeshChange, NotPortableError, SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.refinement import refines_locally
from nmom_fem.mesh.tagged import global_cells, is_whole_space
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.accuracy.findings import mark_largest, split_cells
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.family import Family, Node, Stability

SOFT = 0.03  # a mode with a smaller eigenvalue magnifies the mesh's lack of symmetry
_AT_ROOT, _AT_FOLD = 3e-9, 1e-6  # of the eigenvalue; at a fold the parameter errs by the square
_SAME_VALUE = 3e-7  # eigenvalues that no mesh can tell apart
_MOST_STEPS, _MOST_ROUNDS = 25, 25
_NEAR_ZERO = 1e-2  # of the range; a smaller value's relative error is taken against this
_FLOOR = 1e-9  # what the solvers leave of a value's relative error


@dataclass(frozen=True)
class Station:
    """A solution with its direction along the branch."""

    node: Node
    tangent: Node
    stability: Stability
    bend: Node | None = None  # how the tangent turned on the way here, by the arclength


@dataclass(frozen=True)
class Root:
    """Of the eigenvalue with the number `crossing`."""

    station: Station
    crossing: int
    slope: float  # of that eigenvalue, by the arclength
    is_fold: bool
    first_value: float  # of the eigenvalue, before the first step on this mesh


def interpolate(
    corrector: Corrector, before: Station, after: Station, share: float
) -> tuple[Node, Node]:
    """The cubic through two stations, and its direction."""
    chord = after.node.plus(-1, before.node)
    first, second = (
        corrector.unit(s.tangent).times(corrector.length(chord)) for s in (before, after)
    )
    s = share
    node = (
        before.node.plus(s * s * (3 - 2 * s), chord)
        .plus(s * (1 - s) ** 2, first)
        .plus(-s * s * (1 - s), second)
    )
    direction = (
        chord.times(6 * s * (1 - s))
        .plus((1 - s) * (1 - 3 * s), first)
        .plus(s * (3 * s - 2), second)
    )
    return node, corrector.unit(direction)


def is_along(corrector: Corrector, mode: Array | None, direction: Node) -> bool:
    return (
        mode is not None and abs(corrector.family.product(mode, direction.x)) > 0.6 * corrector.size
    )


def soft_modes(
    corrector: Corrector, stability: Stability, direction: Node, also: int | None = None
) -> list[Array]:
    """Those that lead off the branch: left free, they would let Newton's method slip to another."""
    level = None if also is None else stability.value(also)
    pairs = zip(stability.values, stability.vectors, strict=True)
    soft = [
        w for v, w in pairs if abs(v) < SOFT or (level is not None and abs(v - level) < SOFT / 3)
    ]
    return stability.orbit + [
        w for w in soft if w is not None and not is_along(corrector, w, direction)
    ]


def visit(
    run: Run, corrector: Corrector, guess: Node, direction: Node, near: Stability, crossing: int
) -> Station | None:
    frozen = soft_modes(corrector, near, direction, crossing)
    if (found := corrector.correct(guess, direction, frozen)) is None:
        return None
    guesses = near.spectrum.vectors
    stability = corrector.family.find_stability(
        run.invariance, found.node, guesses, max(len(guesses) - 3, near.spectrum.index), True
    )
    return Station(found.node, found.tangent, stability) if stability else None


def locate(
    run: Run, corrector: Corrector, before: Station, after: Station, crossing: int
) -> Root | None:
    """By the Illinois method, along the cubic."""
    ends = [(0.0, before.stability.value(crossing)), (1.0, after.stability.value(crossing))]
    near = min(before, after, key=lambda station: abs(station.stability.value(crossing)))
    length, turns = (
        corrector.length(after.node.plus(-1, before.node)),
        before.tangent.value * after.tangent.value < 0,
    )
    latest, slope = ends[1], (ends[1][1] - ends[0][1]) / length
    for _ in range(_MOST_STEPS):
        (old, old_value), (new, new_value) = ends
        share = (old * new_value - new * old_value) / (new_value - old_value)
        guess, direction = interpolate(corrector, before, after, share)
        if (station := visit(run, corrector, guess, direction, near.stability, crossing)) is None:
            return None
        near, value = station, station.stability.value(crossing)
        if abs(share - latest[0]) > 1e-4:
            slope = (value - latest[1]) / ((share - latest[0]) * length)
        is_fold = turns and is_along(corrector, _mode(station.stability, crossing), station.tangent)
        if abs(value) < (_AT_FOLD if is_fold else _AT_ROOT) or abs(share - latest[0]) < 1e-10:
            return Root(station, crossing, slope, is_fold, value)
        latest = share, value
        # Anderson and Björck's factor on the end that stays.
        shrink = 1 - value / new_value
        ends = [
            ends[1]
            if value * new_value < 0
            else (old, old_value * (shrink if shrink > 0 else 0.5)),
            latest,
        ]
    return None


def _mode(stability: Stability, crossing: int) -> Array | None:
    return stability.vectors[crossing] if crossing < len(stability.vectors) else None


@dataclass(frozen=True)
class Sharpened:
    family: Family  # open until the next event is sharpened
    node: Node
    error: float | None  # relative
    crossings: range  # the numbers of the eigenvalues that vanish, as far as the meshes can tell


class Sharpener:
    """Finds a root again at higher degrees and on finer meshes. Its `with` block holds them."""

    def __init__(self, run: Run, base: Family) -> None:
        self.run, self.base = run, base
        self._raised: dict[int, Family] = {}  # by degree; they serve every event
        self._refined = run.resources.enter_context(ExitStack())

    def __call__(self, corrector: Corrector, root: Root) -> Sharpened:
        accuracy, shifts = self.run.settings.accuracy, list[float]()
        self._refined.close()
        unit = max(abs(root.station.node.value), _NEAR_ZERO * self.base.width)
        best = Sharpened(self.base, root.station.node, None, _cluster(root, _SAME_VALUE))
        with suppress(TooLargeError, NotPortableError):
            while len(shifts) < _MOST_ROUNDS:
                finer, change = self._next_family(corrector, root)
                new_corrector = Corrector(finer, corrector.size)
                if (new := self._relocate(corrector, new_corrector, change, root)) is None:
                    break
                shifts.append(abs(new.station.node.value - root.station.node.value) / unit)
                crossings = _cluster(new, max(abs(new.first_value), _SAME_VALUE))
                rest = _FLOOR + _truncation(finer, new.station.node)
                if accuracy is None:  # the branch's own mesh, whose error this shows
                    return replace(best, error=2 * shifts[0] + rest, crossings=crossings)
                ratio = min(shifts[-1] / max(shifts[-2], _FLOOR), 0.97) if len(shifts) > 1 else 0.6
                error = 1.5 * shifts[-1] * max(ratio / (1 - ratio), ratio, 0.1) + rest
                best, corrector, root = (
                    Sharpened(finer, new.station.node, error, crossings),
                    new_corrector,
                    new,
                )
                if error <= accuracy or error < 2 * rest:
                    break
        return best

    def _next_family(self, corrector: Corrector, root: Root) -> tuple[Family, MeshChange]:
        family, level = corrector.family, corrector.family.anchor
        mesh, degree = level.problem.mesh, level.problem.degree
        if family is self.base or (
            family in self._raised.values() and degree < (5 if level.dimension < 3 else 4)
        ):
            change: MeshChange = SameCells(following_wall(mesh, degree + 1))
            if degree + 1 not in self._raised:
                cells, limit = (
                    global_cells(mesh) * level.problem.fields,
                    self.run.settings.memory_limit,
                )
                require_room(
                    level.comm, mesh.topology.cell_name(), cells, degree + 1, limit, verified=True
                )
                self._raised[degree + 1] = self.run.resources.enter_context(
                    self.base.changed(change, degree + 1)
                )
            return self._raised[degree + 1], change
        change = split_cells(
            self.run, level, self._mark(corrector, root) if refines_locally(mesh) else None
        )
        return self._refined.enter_context(family.changed(change, degree)), change

    def _mark(self, corrector: Corrector, root: Root) -> np.ndarray:
        """Where the state has its error; for the zero solution, where the vanishing mode has."""
        family, node = corrector.family, root.station.node
        mode, manifold = _mode(root.station.stability, root.crossing), family.at(node.value)
        point = manifold.point(
            node.x if family.norm(node.x) > 0 or mode is None else 1e-3 * corrector.size * mode
        )
        assert point is not None
        estimator = Estimator(manifold.level)
        indicators = estimator.indicators(estimator(manifold, point, 0.0))
        return mark_largest(
            manifold.level, indicators, 0.05 * manifold.comm.allreduce(float(indicators.sum()))
        )

    def _relocate(
        self, old: Corrector, new: Corrector, change: MeshChange, root: Root
    ) -> Root | None:
        """By the secant method along the tangent."""
        station, source, finer = root.station, old.family, new.family
        if not hasattr(finer, "anchor"):
            finer.move_anchor(station.node.value)
        transfer = Transfer(
            source.at(station.node.value).level, finer.at(station.node.value).level, change
        )
        node = Node(transfer.state(station.node.x), station.node.value)
        tangent = Node(transfer.vectors([station.tangent.x])[0], station.tangent.value)
        near = _carry(transfer, station.stability)
        finer.move_anchor(node)
        slope, first, step = root.slope, None, 0.0
        for _ in range(_MOST_STEPS):
            if (found := visit(self.run, new, node, tangent, near, root.crossing)) is None:
                return None
            value = found.stability.value(root.crossing)
            if (
                abs(step) > 1e-5
                and (secant := (value - near.value(root.crossing)) / step) * slope > 0
            ):
                slope = secant
            first, step = value if first is None else first, -value / slope
            if abs(value) < 3e-6:  # one more step along the tangent leaves about the square
                is_flat = root.is_fold
                moved = found.node.plus(
                    step, Node(found.tangent.x, found.tangent.value / (2 if is_flat else 1))
                )
                return Root(replace(found, node=moved), root.crossing, slope, root.is_fold, first)
            if abs(step) > 0.2:
                return None
            node, tangent, near = (
                found.node.plus(step, found.tangent),
                found.tangent,
                found.stability,
            )
        return None


def _carry(transfer: Transfer, stability: Stability) -> Stability:
    known = stability.spectrum.vectors
    moved = dict(zip(map(id, known), transfer.vectors(known), strict=True))
    vectors, orbit = (
        [moved.get(id(w)) for w in stability.vectors],
        [moved[id(w)] for w in stability.orbit],
    )
    spectrum = replace(stability.spectrum, vectors=list(moved.values()))
    return replace(stability, vectors=vectors, orbit=orbit, spectrum=spectrum)


def _cluster(root: Root, tolerance: float) -> range:
    stability = root.station.stability
    close = np.flatnonzero(np.abs(stability.values - stability.value(root.crossing)) <= tolerance)
    return range(int(close.min(initial=root.crossing)), int(close.max(initial=root.crossing)) + 1)


def _truncation(family: Family, node: Node) -> float:
    manifold = family.at(node.value)
    if not is_whole_space(manifold.level.problem.mesh) or not (point := manifold.point(node.x)):
        return 0.0
    return 10 * Tail(manifold, point).wall_energy() / manifold.energy_scale(point)
