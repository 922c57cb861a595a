"""Whether two solutions are the same, up to a symmetry.

Solutions `look_alike` if all that no rigid motion, phase or sign changes agrees within the error.
They `are_copies` if a symmetry of the problem also takes the one's centre to the other's. A list of
distinct solutions drops the first kind; a contest for the lowest may drop only the second.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmom_fem.analysis.symmetry.orbits import measure_moments
from nmom_fem.analysis.symmetry.symmetries import Symmetries, is_even
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array, total


@dataclass(frozen=True)
class Signature:
    """A state's energy, size and shape, and where it lies. The density is ρ = |u|²."""

    energy: float
    scale: float  # of the energy
    sizes: Array  # ‖u‖ in L², and the height √(∫ρ² / ∫ρ)
    widths: Array  # of ρ, along its principal axes
    skew: Array  # the mean of each component under ρ, over the height
    signed: np.ndarray  # for each component, whether the energy tells it from its negative
    vortices: Array  # their distances from the centre
    centre: Array
    spreads: Array  # of the constraints' groups about the centre, in ascending order

    @property
    def width(self) -> float:
        return float(np.linalg.norm(self.widths))


def take_signature(level: Level, x: Array, energy: float = 0.0, scale: float = 1.0) -> Signature:
    l2, (mass, centre, widths) = level.functional.l2, measure_moments(level, x)
    if not mass > 0:
        shape = np.zeros(2), widths, np.zeros(1), np.zeros(1, bool), np.zeros(0)
        return Signature(energy, scale, *shape, centre, np.zeros(len(level.problem.groups)))
    unit = x / math.sqrt(mass)
    cubic = l2.load(lambda _, parts: [sum(v * v for v in parts) * part for part in parts], unit)
    labels, count = level.assembler.nodes[1], level.problem.components
    quartic, *means = total(level.comm, np.append(cubic @ unit, np.bincount(labels, cubic, count)))
    vortices = level.problem.field.vortices(level.assembler.function(x)) or []
    is_system = count > 1 and not level.problem.field.has_phase
    is_signed = [not is_even(level, x, k) for k in range(count)] if is_system else [True]
    image, arms = l2.mass(x), ((level.assembler.nodes[0] - centre) ** 2).sum(axis=1)
    masses, moments = (
        level.problem.constraints.sum_by_group(level.assembler, w, image) for w in (x, arms * x)
    )
    return Signature(
        energy,
        scale,
        np.sqrt([mass, mass * quartic]),
        widths,
        np.array(means) / math.sqrt(quartic),
        np.array(is_signed) & (not is_even(level, x)),
        np.sort([math.dist(vortex["at"], centre[:2]) for vortex in vortices]),
        centre,
        np.sort(np.sqrt(np.abs(moments / np.where(masses > 0, masses, 1)))),
    )


def look_alike(first: Signature, second: Signature, error: float) -> bool:
    """Compare all but the place. `error` is that of the energies, relative to their scale."""
    if abs(first.energy - second.energy) > error * max(first.scale, second.scale):
        return False
    blur, both = _blur(error), (first, second)
    skews = [[np.linalg.norm(s.skew), (s.skew * first.signed * second.signed).sum()] for s in both]
    return (
        np.allclose(first.sizes, second.sizes, blur, 0)
        and np.allclose(first.widths, second.widths, 0, blur * first.width)
        and np.allclose(first.spreads, second.spreads, 0, 2 * blur * first.width)
        and np.allclose(skews[0], skews[1], 0, blur)
        and len(first.vortices) == len(second.vortices)
        # Their modes are the softest.
        and np.allclose(first.vortices, second.vortices, 0, math.sqrt(blur) * first.width)
    )


def are_copies(
    symmetries: Symmetries, first: Signature, second: Signature, error: float, slides: list[Array]
) -> bool:
    """Tell whether a symmetry, or sliding in those directions, takes the first to the second."""
    if not look_alike(first, second, error):
        return False
    start, end, reach = first.centre, second.centre, math.sqrt(_blur(error)) * first.width
    end = end - sum(((end - start) @ direction) * direction for direction in slides)
    if np.linalg.norm(end - start) <= reach or symmetries.orbit_distance(start, end) <= reach:
        return True
    return any(symmetries.motions_between(start, end, reach)) or symmetries.repeats(
        start, end, reach
    )


def _blur(error: float) -> float:
    """Give the relative error of a state whose energy has this one; a soft mode magnifies it."""
    return min(math.sqrt(error) + 20 * error, 0.3)
