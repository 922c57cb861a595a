"""The modes of a solution on one level, in every angular mode that has one of the first."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from nmom_fem.analysis.angular import are_higher_stiffer
from nmom_fem.analysis.dynamics.indefinite import find_indefinite_modes
from nmom_fem.analysis.dynamics.modes import Eigenmode, SectorModes, Walls, Wanted
from nmom_fem.analysis.dynamics.symmetric import (
    Oscillation,
    Relaxation,
    Vibration,
    find_first_modes,
)
from nmom_fem.analysis.dynamics.zero_modes import (
    Lift,
    exact_at,
    find_orbit_modes,
    find_phase_modes,
    reduce_by,
    require,
    to_the_sign,
)
from nmom_fem.analysis.morse import ORBIT_WINDOW
from nmom_fem.analysis.sectors.operators import Complement
from nmom_fem.analysis.sectors.sector import Sector
from nmom_fem.analysis.sectors.wound import open_sector
from nmom_fem.analysis.symmetry.symmetries import Symmetries, has_dilation
from nmom_fem.levels.eigen import Eigenpairs, eigenpairs_until, lowest_eigenpairs
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Point
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.runtime.parallel import Array

type Guesses = dict[str, list[np.ndarray]]
type ModesBySector = dict[AngularMode | None, SectorModes]


def find_modes(
    symmetries: Symmetries,
    level: Level,
    point: Point,
    kind: str,
    wanted: Wanted,
    guesses: dict[AngularMode | None, Guesses],
) -> ModesBySector:
    """Find the modes of a point of the level's feasible set. Raises NoModes if that fails."""
    found: ModesBySector = {}
    lowest = math.inf
    for angular in chain([None], level.problem.geometry.coordinates.angular_modes()):
        if (
            angular and level.problem.winding and kind == "schrodinger"
        ):  # its sector has both copies
            angular = replace(angular, multiplicity=1)
        with open_sector(level, point, angular) as sector:
            own = _FINDERS[kind](symmetries, sector, wanted, guesses.get(angular, {}))
        found[angular] = own
        is_wanted = any(m.is_bound and m.order <= wanted.bound for m in own.modes)
        # Every higher one is stiffer, unless this one's lowest mode was a translation.
        is_last = angular and not (is_wanted or angular.holds_translations)
        before, lowest = lowest, min((mode.order for mode in own.modes), default=math.inf)
        is_last = is_last and not own.guesses.get("indefinite")
        if angular and is_last and are_higher_stiffer(level, point, angular, lowest >= before):
            break
        wanted = replace(wanted, bound=_find_bound(found, wanted))
    return found


def _find_bound(found: ModesBySector, wanted: Wanted) -> float:
    """Find an order beyond which no mode is wanted."""
    orders = sorted(m.order for own in found.values() for m in own.modes if m.is_bound)
    beyond = (o for k, o in enumerate(orders, 1) if wanted.is_passed(orders[:k]))
    return min(next(beyond, math.inf), wanted.bound)


def _find_symmetric(
    kind: type[Relaxation],
) -> Callable[[Symmetries, Sector, Wanted, Guesses], SectorModes]:
    def find(
        symmetries: Symmetries, sector: Sector, wanted: Wanted, guesses: Guesses
    ) -> SectorModes:
        kernel = find_orbit_modes(symmetries, sector)
        within = Complement(sector.own, [*map(sector.own.mass, kernel)])
        starts, most = guesses.get("first", []), None
        if _is_gapless(sector):  # only a growing mode is bound
            most = len(_list_negative(_find_softest(within, [], 0.0)))
            within = within.shifted(sector.find_core_rate())
        return find_first_modes(kind.on(within), within, wanted, starts, most)

    return find


def _find_hamiltonian(
    symmetries: Symmetries, sector: Sector, wanted: Wanted, guesses: Guesses
) -> SectorModes:
    whole = sector.hamiltonian
    kernel = [z for w in find_orbit_modes(symmetries, sector) for z in sector.as_hamiltonian(w)]
    if sector.is_split and sector.own.parts == 1:
        kernel += [np.concatenate([0 * each, each]) for each in find_phase_modes(sector)]
    within = reduce_by(Complement(whole), kernel)
    if within.dimension < 2:
        return SectorModes([], math.inf)
    is_critical = bool(kernel) and _is_critical(symmetries, sector)
    pairs = _find_softest(within, guesses.get("softest", []), ORBIT_WINDOW * is_critical)
    negative, is_gapless = _list_negative(pairs), _is_gapless(sector)
    if is_critical:  # the dilation is one more null vector of what is left
        number = int(np.argmin(np.abs(pairs.values)))
        exact = lowest_eigenpairs(within.pencil(), number + 1, exact_at([number]), pairs.vectors)
        kernel.append(require(exact).vectors[-1])
        within, negative = reduce_by(within, kernel[-1:]), exact.vectors[:-1]
        negative = _list_negative(_find_softest(within, negative, 0.0)) if negative else []
    if negative and is_gapless:  # they have the solution's long tail, which no growing mode has
        within = reduce_by(Complement(whole.shifted(sector.find_core_rate())), kernel, whole.mass)
        pencil = Relaxation.on(within)
        negative = require(lowest_eigenpairs(pencil, len(negative), lambda _: 1e-3)).vectors
    indefinite, spanning = list[Eigenmode](), list[Array]()
    if negative:
        starts = [each.ravel() for each in guesses.get("indefinite", [])]
        indefinite, spanning = find_indefinite_modes(within, negative, starts, wanted.error)
    lift, walls = Lift(whole, kernel), Walls(sector.level)
    within = within.less([*map(whole.symplectic, spanning)]) if spanning else within
    oscillation = Oscillation.on(within, lift, is_split=sector.is_split and not spanning)
    starts, most = guesses.get("first", []), 0 if is_gapless else None
    first = find_first_modes(oscillation, within, wanted, starts, most)
    for mode in indefinite:
        vector = whole.rows(lift(mode.rate, mode.vector))
        is_bound = mode.rate.real > 0 or walls.is_bound(vector)
        first.modes.append(replace(mode, vector=vector, is_bound=is_bound))
    more = {
        "softest": [*map(whole.rows, pairs.vectors)],
        "indefinite": [*map(whole.rows, spanning)],
    }
    return replace(first, guesses=first.guesses | more, is_critical=is_critical)


def _is_gapless(sector: Sector) -> bool:
    return Walls(sector.level).is_gapless(sector.real.hessian, sector.point.x)


def _list_negative(pairs: Eigenpairs) -> list[Array]:
    return [w for value, w in zip(pairs.values, pairs.vectors, strict=True) if value < 0]


def _is_critical(symmetries: Symmetries, sector: Sector) -> bool:
    is_free = bool(symmetries.translations) or symmetries.has_hidden_translations
    return sector.angular is None and is_free and has_dilation(sector.level, sector.point.x)


def _find_softest(within: Complement, guesses: list[Array], bound: float) -> Eigenpairs:
    """Find the eigenvalues of H up to the first above a bound."""

    def is_enough(pairs: Eigenpairs) -> bool:
        return pairs.values[-1] > bound

    starts = [within.vector(each.ravel()) for each in guesses]
    count = max(len(starts), 2)
    return require(eigenpairs_until(within.pencil(), is_enough, count, to_the_sign, starts))


_FINDERS = {
    "heat": _find_symmetric(Relaxation),
    "wave": _find_symmetric(Vibration),
    "schrodinger": _find_hamiltonian,
}
