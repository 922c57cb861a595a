"""Rough solutions of any Morse index, by Newton's method from many guesses on a small mesh.

No guess depends on the seed. They are the linear eigenfunctions and their sums, sums of known
solutions with their symmetric images, and known solutions pushed along their soft modes.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.analysis.extrema import extrema
from nmom_fem.analysis.morse import find_spectrum
from nmom_fem.analysis.symmetry.motions import Motion, Rotation
from nmom_fem.analysis.symmetry.orbits import measure_footprint
from nmom_fem.discrete.eigen import Pencil, lowest_eigenpairs
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, dots, largest
from nmom_fem.solver.descent import Descent, descend
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.multiple_modes import align_modes, combine_modes

_NEWTON = Stopping(tol=1e-5, max_iterations=30)
_HOPELESS = 1.8  # a guess's height above the last wanted solution's, as a factor on the scale
_WANTED = 1.1  # and that of a solution that is still worth starting from
_CLUSTER = 0.02  # the relative gap of eigenvalues that are taken for one, split by the mesh
_MOST_IMAGES = 8
_PUSHES = (0.35, -0.35)  # relative to ‖u‖_H
_SOFT_MODES = 4


@dataclass(frozen=True)
class Signature:
    """What sign and symmetry keep."""

    energy: float
    scale: float
    mass: float
    heights: tuple[float, ...]  # of the two signs, the lower first

    def matches(self, other: "Signature", error: float) -> bool:
        """`error` is that of the energies, relative to the scale."""
        blur = min(max(error, 1e-8), 0.05)
        return (
            abs(self.energy - other.energy) <= blur * self.scale
            and math.isclose(self.mass, other.mass, rel_tol=max(20 * blur, 1e-3))
            and np.allclose(
                self.heights, other.heights, 0, max(math.sqrt(blur), 0.01) * self.heights[1]
            )
        )


def take_signature(descent: Descent) -> Signature:
    x, level = descent.level.assembler.lifted(descent.point.x), descent.level
    fields = np.abs(x.view(complex)) if level.problem.is_complex else x
    extremes = extrema(descent.point.u) if not level.problem.is_complex else None
    heights = (
        (extremes.max_value, -extremes.min_value)
        if extremes
        else (0.0, largest(level.comm, fields))
    )
    return Signature(
        descent.energy, descent.scale, level.functional.l2.squared_norm(x), tuple(sorted(heights))
    )


class Exploration:
    """`error` is that of the ground state's energy on this mesh, relative to its scale."""

    def __init__(self, run: Run, manifold: Manifold, count: int, error: float) -> None:
        self.run, self.manifold, self.level = run, manifold, manifold.level
        self.count, self.error = count, error
        self.points, self.labels = nodes(self.level.problem.space)
        self.found: list[tuple[Signature, Descent]] = []  # ascending
        self.tried = 0

    def explore(self, minima: list[Array]) -> list[Descent]:
        origin = self.manifold.base.x if self.manifold.base else 0
        self._try_all(
            [
                *(x - origin for x in minima),
                normalise_height(self.level, find_landscape(self.level)),
            ]
        )
        groups = self._linear_modes(2 * self.count + 4)
        self._try_all(
            guess
            for group in groups
            for guess in combine_modes(self.level, group, len(self.run.invariance.rotations))
        )
        self._try_all(self._mix(groups[: self.count]))
        done: list[Descent] = []
        while fresh := [d for d in self._wanted() if not any(d is each for each in done)]:
            self._try_all(self._offspring(fresh[0], done))
            done.append(fresh[0])
        return [descent for _, descent in self.found]

    def _ceiling(self, factor: float) -> float:
        if len(self.found) < self.count:
            return math.inf
        last = self.found[self.count - 1][0]
        return last.energy + (factor - 1) * last.scale

    def _wanted(self) -> list[Descent]:
        return [d for _, d in self.found[: self.count + 3] if d.energy <= self._ceiling(_WANTED)]

    def _try_all(self, directions: Iterable[Array]) -> None:
        signs = (1,) if self.manifold.is_cone and self.level.functional.power else (1, -1)
        starts = [
            self.manifold.toward(s * normalise_height(self.level, x))
            for x in directions
            for s in signs
        ]
        tried = -math.inf
        for start in sorted(filter(None, starts), key=lambda point: point.energy):
            # Guesses of equal energy are copies of each other.
            if (
                tried + 1e-7 * self.manifold.energy_scale(start)
                < start.energy
                < self._ceiling(_HOPELESS)
            ):
                tried, self.tried = start.energy, self.tried + 1
                self._offer(
                    descend(self.run, self.manifold, start, rough=_NEWTON, seeks_saddle=True)
                )

    def _offer(self, descent: Descent) -> None:
        if descent.outcome.converged:
            new = take_signature(descent)
            # Higher solutions have finer features.
            growth = (new.scale / self.found[0][0].scale) ** 2 if self.found else 1
            if not any(
                new.matches(old, min(max(self.error * growth, 1e-6), 3e-3)) for old, _ in self.found
            ):
                self.found = sorted([*self.found, (new, descent)], key=lambda pair: pair[0].energy)

    def _linear_modes(self, count: int) -> list[Array]:
        """Eigenfunctions of the metric against L², in groups of equal eigenvalues."""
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
            self.run.invariance, manifold, point, descent.outcome.gradient_norm, 2
        )
        if spectrum is not None:
            modes = zip(spectrum.values, spectrum.vectors, spectrum.is_symmetry, strict=True)
            soft = sorted(
                ((abs(value), w) for value, w, is_symmetry in modes if not is_symmetry),
                key=lambda m: m[0],
            )
            yield from (
                x + push * point.norm * w for _, w in soft[:_SOFT_MODES] for push in _PUSHES
            )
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
        """Symmetries that move the solution's centre by a good part of its width."""
        invariance, footprint = self.run.invariance, measure_footprint(self.manifold, descent.point)
        centre, turns = footprint.centre, []
        if rotations := invariance.rotations:
            axis = np.cross(centre - rotations[0].centre, [0.3, 0.5, 0.8])
            is_axial = len(rotations) == 1 or not axis.any()
            turn = (
                rotations[0]
                if is_axial
                else Rotation(rotations[0].centre, axis / np.linalg.norm(axis))
            )
            turns = [turn.by(2 * math.pi / order) for order in range(2, _MOST_IMAGES + 1)]
        mirrors = (
            []
            if len(rotations) == self.level.problem.mesh.geometry.dim * 2 - 3
            else invariance.motions_between(centre, centre, math.inf)
        )
        kept: list[Motion] = []
        for motion in (*turns, *mirrors):
            paths = [np.vstack([m(centre[None]), m(m(centre[None]))]) for m in (motion, *kept)]
            is_new = all(
                np.abs(paths[0] - path).max() > 0.1 * footprint.width for path in paths[1:]
            )
            if is_new and np.linalg.norm(paths[0][0] - centre) > 0.5 * footprint.width:
                kept.append(motion)
        return kept

    def _images(self, descent: Descent, motion: Motion) -> list[Array]:
        """Of the solution under the motion's powers, until they come round."""
        x, assembler = self.manifold.offset(descent.point), self.level.assembler
        u, family, points, probe = assembler.function(x), [x], self.points, np.eye(4, 3)
        while len(family) < _MOST_IMAGES and not np.allclose(probe := motion(probe), np.eye(4, 3)):
            values, _ = self._locator.evaluate(u, points := motion(points))
            family.append(assembler.constrained(values[np.arange(len(points)), self.labels]))
        return family

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.level.problem.mesh)
