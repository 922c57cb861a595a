"""Rough solutions of any Morse index, by Newton's method from many guesses on a small mesh.

No guess depends on the seed. They are the linear eigenfunctions and their sums, sums of known
solutions with their symmetric images, and known solutions pushed along their soft modes.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.analysis.morse import find_spectrum
from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.levels.eigen import Pencil, lowest_eigenpairs
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.problem.geometry.motions import Motion, Rotation
from nmom_fem.runtime.parallel import Array, dots
from nmom_fem.solver.descent import FAIR, Descent, Plan, descend
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.multiple_modes import align_modes, combine_modes
from nmom_fem.solver.starts.proposed import list_signs

NEWTON_STEPS = 30
FAIR_ERROR = 3e-3  # the ground state's relative error on a mesh that is fit for exploring
_NEWTON = Plan(FAIR, NEWTON_STEPS, seeks_saddle=True)
_SAME_GUESS = 1e-7  # the relative error of the eigenvectors' energies
_HOPELESS = 1.8  # a guess's height above the last wanted solution's, as a factor on the scale
_WANTED = 1.1  # and that of a solution that is still worth starting from
_CLUSTER = 0.02  # the relative gap of eigenvalues that are taken for one, split by the mesh
_MOST_IMAGES = 8
_PUSHES = (0.35, -0.35)  # relative to ‖u‖_H
_SOFT_MODES = 4


class Exploration:
    """Collects rough solutions on a mesh on which the ground state has that relative `error`."""

    def __init__(self, run: Run, manifold: Manifold, count: int, error: float) -> None:
        self.run, self.manifold, self.level = run, manifold, manifold.level
        self.count, self.error = count, error
        self.points, self.labels = self.level.assembler.nodes
        self.found: list[Descent] = []  # ascending
        self.tried = 0

    def explore(self, minima: list[Array]) -> list[Descent]:
        origin = self.manifold.base.x if self.manifold.base else 0
        self._try_all([*(x - origin for x in minima), find_landscape(self.level)])
        groups = self._linear_modes(2 * self.count + 4)
        self._try_all(
            guess
            for group in groups
            for guess in combine_modes(self.level, group, len(self.run.symmetries.rotations))
        )
        self._try_all(self._mix(groups[: self.count]))
        done: list[Descent] = []
        while fresh := [d for d in self._wanted() if not any(d is each for each in done)]:
            self._try_all(self._offspring(fresh[0], done))
            done.append(fresh[0])
        return self.found

    def _ceiling(self, factor: float) -> float:
        if len(self.found) < self.count:
            return math.inf
        last = self.found[self.count - 1]
        return last.energy + (factor - 1) * last.scale

    def _wanted(self) -> list[Descent]:
        return [d for d in self.found[: self.count + 3] if d.energy <= self._ceiling(_WANTED)]

    def _try_all(self, directions: Iterable[Array]) -> None:
        manifold, starts = self.manifold, list[Point | None]()
        for x in (normalise_height(self.level, direction) for direction in directions):
            starts += [manifold.toward(sign * x) for sign in list_signs(manifold, x)]
        last: Signature | None = None
        for start in sorted(filter(None, starts), key=lambda point: point.energy):
            if start.energy >= self._ceiling(_HOPELESS):
                break
            offset, scale = manifold.offset(start), manifold.energy_scale(start)
            signature = take_signature(self.level, offset, start.energy, scale)
            if last is None or not look_alike(signature, last, _SAME_GUESS):
                last, self.tried = signature, self.tried + 1
                self._offer(descend(self.run, manifold, start, _NEWTON))

    def _offer(self, descent: Descent) -> None:
        if descent.outcome.converged:
            # Higher solutions have finer features.
            growth = (descent.scale / self.found[0].scale) ** 2 if self.found else 1
            error = min(max(self.error * growth, 1e-6), FAIR_ERROR)
            if not any(descent.looks_like(old, error) for old in self.found):
                self.found = sorted([*self.found, descent], key=lambda each: each.energy)

    def _linear_modes(self, count: int) -> list[Array]:
        """Find the metric's eigenfunctions against L², in groups of equal eigenvalues."""
        level, mass, metric = self.level, self.level.functional.l2.mass, self.level.riesz.inner
        x = find_landscape(level)
        stiff, heavy = dots(level.comm, (x, metric(x)), (x, mass(x)))
        pencil = Pencil.of(level, lambda w: metric(w) - stiff / heavy * count * mass(w))
        pairs = lowest_eigenpairs(pencil, min(count, level.free_dofs), lambda _: 1e-4, spare=4)
        values = 1 - np.array(pairs.values)
        breaks = np.flatnonzero(-np.diff(values) > _CLUSTER * values[1:]) + 1
        return [
            align_modes(level, group)
            for group in np.split(np.array(pairs.vectors), breaks)
            if len(group)
        ]

    def _mix(self, groups: list[Array]) -> Iterator[Array]:
        for (i, first), (j, second) in combinations(enumerate(groups), 2):
            if i == 0 or j - i <= 2:
                for a, b in dict.fromkeys([(0, 0), (0, len(second) - 1), (len(first) - 1, 0)]):
                    yield from (first[a] + weight * second[b] for weight in (1, -1))

    def _offspring(self, descent: Descent, earlier: list[Descent]) -> Iterator[Array]:
        manifold, point = self.manifold, descent.point
        x = manifold.offset(point)
        spectrum = find_spectrum(
            self.run.symmetries, manifold, point, descent.outcome.gradient_norm, 2
        )
        if spectrum is not None:
            modes = sorted(spectrum.modes, key=lambda mode: abs(mode.value))
            soft = [m.vector for m in modes if m.vector is not None and not m.is_symmetry]
            yield from (x + push * point.norm * w for w in soft[:_SOFT_MODES] for push in _PUSHES)
        images = [self._images(descent, motion) for motion in self._motions(descent)]
        for family in images:
            yield np.sum(family, axis=0)
            yield sum((-1) ** k * image for k, image in enumerate(family))
            if len(family) > 2:
                yield from (family[0] + weight * family[1] for weight in (1, -1))
        for other in earlier:
            if other.energy + descent.scale < self._ceiling(_WANTED):
                for own in [x, *(family[len(family) // 2] for family in images)]:
                    yield from (manifold.offset(other.point) + weight * own for weight in (1, -1))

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

    def _images(self, descent: Descent, motion: Motion) -> list[Array]:
        """List the solution's images under the motion's powers, until they come round."""
        x, assembler = self.manifold.offset(descent.point), self.level.assembler
        u, family, points, probe = assembler.function(x), [x], self.points, np.eye(4, 3)
        while len(family) < _MOST_IMAGES and not np.allclose(probe := motion(probe), np.eye(4, 3)):
            values, _ = self._locator.evaluate(u, points := motion(points))
            family.append(assembler.constrained(values[np.arange(len(points)), self.labels]))
        return family

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.level.problem.mesh)
