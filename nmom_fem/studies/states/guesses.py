"""Where to look for solutions of a higher Morse index. No guess depends on the seed."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.analysis.symmetry.images import Images
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.manifolds.turns import HEIGHTS, find_turns
from nmom_fem.optimize.preconditioner import restore_metric
from nmom_fem.problem.geometry.motions import Motion, Rotation
from nmom_fem.runtime.parallel import Array, Linear, anywhere, largest, total
from nmom_fem.solver.descent import Descent
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.fronts import blend
from nmom_fem.solver.starts.multiple_modes import align_modes, combine_modes, find_lowest_modes
from nmom_fem.solver.starts.proposed import list_signs

_CLUSTER = 0.02  # the gap of eigenvalues that a mesh has split, over their rise from the first
_ALIKE = 0.8  # the cosine from which two modes lead to the same solution
_UNEVEN = 1.2  # the ratio of the two signs' summits from which each gets its own
_MOST_IMAGES = 8
_LACKING = 1e-4  # of the largest group's squared norm
_STEEPNESS = 3  # of an imprint: the factor on a mode that is cut off
_WINDOW = 1e3  # the factor about the known heights, within which a ray is scanned


class Guesses:
    """Makes directions on one manifold, and the starts that lie along them.

    `known` are some solutions, lowest first, of which the `minima` are stable.
    """

    def __init__(
        self, run: Run, manifold: Manifold, count: int, known: list[Point], minima: list[Point]
    ) -> None:
        self.run, self.manifold, self.level, self.comm = run, manifold, manifold.level, run.comm
        self.count, self.known, self.minima = count, known, minima
        self.images = Images(run.symmetries, self.level)
        self._families: dict[int, list[list[Array]]] = {}  # of images, by the solution's number
        # A state without its boundary values has a step at the wall, so its ray would have too.
        has_lift = self.level.assembler.lift is not None
        self._base = manifold.base or (known[0] if has_lift and known else None)

    @cached_property
    def _heights(self) -> Array:
        """Those at which a ray is scanned."""
        shape = find_landscape(self.level)
        rays = [find_turns(self.level, sign * shape, self._base) for sign in (1, -1)]
        heights = [turn.height for ray in rays for turn in ray]
        heights += [largest(self.comm, np.abs(point.u.x.array)) for point in self.known]
        if not heights:
            return HEIGHTS
        return 4 ** np.arange(*np.emath.logn(4, [min(heights) / _WINDOW, max(heights) * _WINDOW]))

    def offset(self, point: Point) -> Array:
        return point.x if self._base is None else point.x - self._base.x

    def along(self, direction: Array) -> list[Point]:
        """List the starts on the rays of a direction and of its negative."""
        manifold, x = self.manifold, normalise_height(self.level, direction)
        if not manifold.holds_zero:
            x = self._complete(x)
            directions = [sign * x for sign in list_signs(manifold, x)]
            directions += [y for each in directions for y in self._balance(each)]
            return list(filter(None, map(manifold.toward, directions)))
        rays = [find_turns(self.level, s * x, self._base, self._heights) for s in (1, -1)]
        return list(filter(None, (manifold.point(turn.x) for ray in rays for turn in ray)))

    def from_fronts(self) -> list[Point]:
        """List the minima with the signs of the lowest one's modes, as repulsion makes states."""
        if not self.minima:
            return []
        first = self.minima[0].x
        second = self.minima[1].x if len(self.minima) > 1 and self.manifold.holds_zero else -first
        size = normalise_height(self.level, np.abs(first - second))
        patterns = [
            normalise_height(self.level, w * size / (size**2 + 0.01)) for w in self._own_modes
        ]
        fronts = [blend(first, second, 0.5 + s * _STEEPNESS * p) for p in patterns for s in (1, -1)]
        return list(filter(None, map(self.manifold.point, map(self._complete, fronts))))

    def from_modes(self) -> Iterator[list[Point]]:
        """Yield batches of starts: from the linear modes, the lowest solution's, and their sums."""
        self._restore_metric()
        yield self.along(find_landscape(self.level))
        groups = self._group_modes(self.level.functional.l2.mass, 2 * self.count + 4)
        yield [start for mode in self._combine(groups) for start in self.along(mode)]
        own = [mode for mode in self._own_modes if self._is_unlike(mode, groups)]
        yield [start for mode in own for start in self.along(mode)]
        yield [start for mix in _mix(groups[: self.count]) for start in self.along(mix)]

    def from_sums(self, descent: Descent, other: Descent | None) -> Iterator[Array]:
        """Yield sums of a solution and its images: with another solution, or among themselves."""
        x = self.offset(descent.point)
        if descent.number not in self._families:
            motions = self._motions(descent)
            self._families[descent.number] = [self._family(x, motion) for motion in motions]
        families, images = self._families[descent.number], self.images.in_value(x)
        swapped = [each for each in images if anywhere(self.comm, (each != -x).any())]
        if other is not None:
            for own in [x, *(family[len(family) // 2] for family in families), *swapped[-1:]]:
                yield from (self.offset(other.point) + weight * own for weight in (1, -1))
            return
        for family in families:
            yield np.sum(family, axis=0)
            yield sum((-1) ** k * image for k, image in enumerate(family))
            if len(family) > 2:
                yield from (family[0] + weight * family[1] for weight in (1, -1))
        yield from (x + weight * image for image in swapped for weight in (1, -1))

    @cached_property
    def _own_modes(self) -> list[Array]:
        """The eigenfunctions against the lowest solution's density, which live where it does."""
        if not self.known:
            return []
        l2, u = self.level.functional.l2, self.known[0].u.x.array
        weight = self.level.assembler.values(self.known[0].u) / largest(self.comm, np.abs(u))
        return self._combine(self._group_modes(lambda w: weight * l2.mass(weight * w), self.count))

    def _restore_metric(self) -> None:
        """Take the metric at the lowest solution: each start that is tried takes it elsewhere."""
        if self.known:
            restore_metric(self.manifold, self.known[0])

    def _complete(self, x: Array) -> Array:
        """Give each group of components that a state lacks its part of the lowest solution."""
        if not self.known or len(self.level.problem.groups) == 1:
            return x
        squares = self.level.problem.constraints.sum_by_group(self.level.assembler, x, x)
        return np.where(self.level.spread(squares) < _LACKING * squares.max(), self.known[0].x, x)

    def _balance(self, x: Array) -> list[Array]:
        """Scale each sign of a direction to its own summit, where the energy tells them apart."""
        if self.manifold.functional.power is not None or self.manifold.morse_index == 0:
            return []
        parts = [self._rays.point(part) for part in (np.maximum(x, 0), np.minimum(x, 0))]
        if not (parts[0] and parts[1]):
            return []
        ratio = parts[0].stretch / parts[1].stretch
        return [parts[0].x + parts[1].x] * (not 1 / _UNEVEN < ratio < _UNEVEN)

    @cached_property
    def _rays(self) -> Manifold:
        return nehari_manifold(self.level)

    def _is_unlike(self, mode: Array, groups: list[Array]) -> bool:
        """Tell whether a mode of unit norm lies mostly outside each group of others."""
        image = self.level.riesz.inner(mode)
        return all(np.linalg.norm(total(self.comm, group @ image)) < _ALIKE for group in groups)

    def _combine(self, groups: list[Array]) -> list[Array]:
        rotations = len(self.run.symmetries.rotations)
        return [mode for group in groups for mode in combine_modes(self.level, group, rotations)]

    def _group_modes(self, mass: Linear, count: int) -> list[Array]:
        """Find the metric's lowest eigenfunctions against a mass, in groups of equal values."""
        self._restore_metric()
        values, vectors = find_lowest_modes(self.level, mass, count)
        breaks = np.flatnonzero(np.diff(values) > _CLUSTER * (values[1:] - values[:1])) + 1
        groups = np.split(np.array(vectors), breaks)
        return [align_modes(self.level, group) for group in groups if len(group)]

    def _motions(self, descent: Descent) -> list[Motion]:
        """List symmetries that move the solution's centre by a good part of its width."""
        symmetries, width = self.run.symmetries, descent.signature.width
        centre, turns = descent.signature.centre, []
        if rotations := symmetries.rotations:
            axis = np.cross(centre - rotations[0].centre, [0.3, 0.5, 0.8])
            is_axial = len(rotations) == 1 or not axis.any()
            axis = rotations[0].axis if is_axial else axis / np.linalg.norm(axis)
            turn = Rotation(rotations[0].centre, axis)
            turns = [turn.by(2 * math.pi / order) for order in range(2, _MOST_IMAGES + 1)]
        mirrors = (
            [] if symmetries.is_isotropic else symmetries.motions_between(centre, centre, math.inf)
        )
        kept: list[Motion] = []
        for motion in (*turns, *mirrors):
            paths = [np.vstack([m(centre[None]), m(m(centre[None]))]) for m in (motion, *kept)]
            is_new = all(np.abs(paths[0] - path).max() > 0.1 * width for path in paths[1:])
            if is_new and np.linalg.norm(paths[0][0] - centre) > 0.5 * width:
                kept.append(motion)
        return kept

    def _family(self, x: Array, motion: Motion) -> list[Array]:
        """List a state's images under the motion's powers, until they come round."""
        family, power = [x], motion
        while len(family) < _MOST_IMAGES and not np.allclose(power(np.eye(4, 3)), np.eye(4, 3)):
            family.append(self.images.moved(x, power))
            power = partial(_compose, motion, power)
        return family


def _compose(outer: Motion, inner: Motion, points: Array) -> Array:
    return outer(inner(points))


def _mix(groups: list[Array]) -> Iterator[Array]:
    for (i, first), (j, second) in combinations(enumerate(groups), 2):
        if i == 0 or j - i <= 2:
            for a, b in dict.fromkeys([(0, 0), (0, len(second) - 1), (len(first) - 1, 0)]):
                yield from (first[a] + weight * second[b] for weight in (1, -1))
