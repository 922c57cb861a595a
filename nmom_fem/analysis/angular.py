"""The stability of a solution against the perturbations that its mesh and its field hide."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from nmom_fem.analysis.morse import Mode, Spectrum, classify_modes, residual_tolerance
from nmom_fem.analysis.sectors.odd import OddFunctions, centrifugal_operator
from nmom_fem.analysis.sectors.operators import Complement
from nmom_fem.analysis.sectors.wound import open_sector
from nmom_fem.analysis.symmetry.orbits import find_hidden_orbit, list_phase_turns
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.levels.eigen import Pencil, eigenpairs_until
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.runtime.parallel import Array

_STIFF = 0.9  # an eigenvalue at which the mode hardly feels the solution
_MOST_MODES = 10**7  # in many dimensions, a spike between two nodes has more than memory holds
_PHASES = AngularMode(0, 0, 1, False)  # the imaginary changes that wind as the solution does

type Posed = tuple[AngularMode, Pencil, list[Array]]  # with the changes that symmetries make


def add_angular_modes(
    symmetries: Symmetries,
    manifold: Manifold,
    point: Point,
    spectrum: Spectrum,
    reach: float = 0.01,
    is_precise: bool = False,
) -> Spectrum | None:
    """Add every angular mode below `reach`, as often as it occurs; None if that fails."""
    level, problem = manifold.level, manifold.level.problem
    modes = spectrum.modes + [Mode(0.0, None, True, True)] * problem.field.hidden_phases
    if not problem.geometry.coordinates.has_radius:
        return replace(spectrum, modes=sorted(modes, key=lambda mode: mode.value))
    tolerance, lowest = residual_tolerance(level, is_precise), np.inf
    pose = _pose_wound if problem.winding else _pose_real
    with closing(pose(symmetries, manifold, point)) as problems:
        for angular, pencil, orbit in problems:
            pairs = eigenpairs_until(pencil, lambda found: found.values[-1] > reach, 2, tolerance)
            if not pairs.values:
                return None
            found = classify_modes(level, pairs, orbit, spectrum.null_tolerance, pencil.parts)
            if len(modes) + len(found) * angular.multiplicity > _MOST_MODES:
                return None
            modes += [replace(mode, vector=None) for mode in found] * angular.multiplicity
            is_rising = pairs.values[0] >= min(lowest, _STIFF)
            if pairs.values[0] > reach and are_higher_stiffer(level, point, angular, is_rising):
                break
            lowest = pairs.values[0]
    return replace(spectrum, modes=sorted(modes, key=lambda mode: mode.value))


def are_higher_stiffer(level: Level, point: Point, angular: AngularMode, is_rising: bool) -> bool:
    """Tell whether all higher orders are, given whether this one is stiffer than the last.

    A repulsion fades with the order, and a flow may carry a mode along, so either may soften some.
    """
    problem = level.problem
    if problem.winding:
        return is_rising and angular.order > problem.winding.find_last_soft_order(problem, point.u)
    return is_rising or not problem.nonlocal_terms


def _pose_real(symmetries: Symmetries, manifold: Manifold, point: Point) -> Generator[Posed]:
    """Pose each angular mode of a real field, with no matrix for the Hessian."""
    level, responses = manifold.level, manifold.functional.responses(point.x)
    with (
        closing(centrifugal_operator(level, point.x)) as across,
        manifold.hessian(point) as hessian,
    ):

        def frozen(w: Array) -> Array:
            return hessian(w) - sum(response(w) for response in responses)

        for angular in level.problem.geometry.coordinates.angular_modes():
            parts = [frozen, *level.functional.responses(point.x, angular.stiffness)]
            orbit = find_hidden_orbit(symmetries, level, manifold.offset(point), angular)
            with closing(OddFunctions(level, across, angular.stiffness)) as odd:
                yield angular, odd.pencil(level, parts), orbit


def _pose_wound(symmetries: Symmetries, manifold: Manifold, point: Point) -> Generator[Posed]:
    """Pose the phases of a field that winds, and then each of its angular modes."""
    level = manifold.level
    with open_sector(level, point) as sector:
        yield _PHASES, Complement(sector.imaginary).pencil(), list_phase_turns(level, point.x)
    for angular in level.problem.geometry.coordinates.angular_modes():
        orbit = find_hidden_orbit(symmetries, level, manifold.offset(point), angular)
        with open_sector(level, point, angular) as sector:
            yield angular, Complement(sector.own).pencil(), orbit
