"""Starts for the search, placed by the geometry and the coefficients.

A start is A⁻¹ of a bump, so it meets the boundary conditions and decays as a solution would.
No choice here depends on how the mesh is shared among ranks.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from nmom_fem.analysis.assumptions import find_landscape, normalise_height
from nmom_fem.analysis.symmetry.symmetries import is_even
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.manifolds.turns import Kind, find_turns, select
from nmom_fem.mesh.domains.catalogue import ROUND_DOMAINS
from nmom_fem.mesh.domains.shapes import MIRROR_AXIS
from nmom_fem.mesh.measures import bounds, diameter
from nmom_fem.runtime.parallel import Array, best_row, smallest
from nmom_fem.solver.coarse_to_fine import manifold_on
from nmom_fem.solver.run import Run
from nmom_fem.solver.starts.schedule import StartSchedule
from nmom_fem.solver.starts.wells import Well, find_wells, may_hold_start

_TINY = 2_500  # unknowns: searching in full costs no more than on a cheaper level
_USUAL_STARTS, _STARTS_ON_TINY_MESHES = 12, 40
_MOST_WELLS = 128  # each costs a solve on the full mesh
_MOST_SHARING = 8  # wells among which the one start of a convex problem is shared
_PROMISING = math.log(1.5)  # a well that seems dearer than the best by more needs a spare start
_WIDTHS = (1, 1 / 4, 1 / 16)  # of the usual one; each site takes the one of least energy
_WIDER = (4, 16)  # for where none of those reaches the manifold
_SOLVE_TOLERANCE = 1e-6


class Starts:
    """Yields starts, or None for one out of turn. The first `well_starts` lie in wells."""

    trial_steps: int | None = None  # if only the best few after so many steps should go on
    trust = 0.05  # the relative gap that the exploring level cannot be trusted to rank
    lists_distant = True  # whether to finish minima that are clearly higher, for the record
    most_close, most_distant = 3, 2  # that are finished, beside any from wells of their own
    well_starts = 0

    def __init__(self, run: Run, manifold: Manifold, count: int | None) -> None:
        self.run, self.manifold, self.level = run, manifold, manifold.level
        self.comm, self.mesh = manifold.comm, self.level.problem.mesh
        self.components = self.level.problem.components
        self.random = np.random.default_rng(run.settings.seed)
        self.points, self.labels = self.level.assembler.nodes
        self.free = may_hold_start(self.level)
        self.centre, self._slant = sum(bounds(self.mesh)) / 2, self.random.uniform(0.2, 1, 3)
        # A very coarse mesh pins a peak to almost any node.
        is_tiny = self.level.free_dofs < 500 and self.level.dimension > 1
        usual = _STARTS_ON_TINY_MESHES if is_tiny else _USUAL_STARTS
        self._recall = (run.schedule if run.schedule and count is None else StartSchedule()).recall
        self.is_uniform = self._recall("is uniform", lambda: run.symmetries.is_uniform)
        is_homogeneous = self.is_uniform and bool(run.symmetries.translations)
        is_homogeneous &= len(self.level.problem.groups) == 1
        if self.level.problem.has_one_minimum or is_homogeneous:
            count = 1
        self.is_limited, self.count = count is not None, count or usual
        geometry = self.level.problem.geometry
        share = geometry.extent.usable_share()
        room, self._is_vast = share * geometry.coordinates.unweighted_measure(), share < 1
        self.width = 0.4 * (room / max(self.count, 8)) ** (1 / self.level.dimension)

    @staticmethod
    def exploring_level(level: Level) -> Level:
        return level if level.dofs <= _TINY else level.cheapest

    @staticmethod
    def explain_failure(manifold: Manifold) -> str:
        return f"no start has a point on the manifold: {manifold.unreachable}"

    def __iter__(self) -> Iterator[Array | None]:
        base = self.manifold.base
        for bump in self.bumps(self.run.schedule):
            yield bump if base is None or bump is None else base.x + bump

    def from_minima(self, minima: list[Point]) -> list[Array]:
        """List more starts, now that these minima are known, lowest first; none ends the search."""
        return []

    def bumps(self, schedule: StartSchedule | None = None) -> Iterator[Array | None]:
        wells, first = self._recall("wells", self.choose_wells), self._first_weights()
        if self.level.problem.has_one_minimum and len(wells) > 1:
            # It is positive, and from one well it would take long to seep into the others.
            yield np.sum([self._bump(well.place, first[0], np.zeros(3)) for well in wells], axis=0)
            return
        sites = self.fill_up([well.place for well in wells])
        # Where it could lie anywhere, a spike is centred. Elsewhere a start exactly on a line of
        # symmetry would stay on it, and could end at a saddle.
        plans = [(sites[0], weights, not self.is_uniform) for weights in first]
        plans += [(site, self._random_weights(), True) for site in sites[1:]]
        self.well_starts = len(first) - 1 + len(wells)
        plans = plans[: max(self.count, self.well_starts + 3 * (not self.is_limited))]
        for number, (site, weights, is_nudged) in enumerate(plans):
            nudge, is_due = is_nudged * self._nudge(), schedule is None or schedule.picks(number)
            yield self._bump(site, weights, nudge) if is_due or number < self.well_starts else None
        energy, base = self.manifold.functional.energy, self.manifold.base
        if base and energy(-base.x) < energy(-base.x / 2):  # another well lies opposite
            yield -base.x
        if self.run.may_collapse:
            yield self.signs[0] * normalise_height(self.level, self.landscape)

    @cached_property
    def landscape(self) -> Array:
        return find_landscape(self.level)

    @cached_property
    def axis(self) -> Array | None:
        """For a rotation-invariant problem on a built-in mesh, the one ray worth searching."""
        name, dimension = self.mesh.labels.source.get("domain"), self.mesh.geometry.dim
        if name not in ROUND_DOMAINS or not self.run.symmetries.is_isotropic:
            return None
        return MIRROR_AXIS[dimension]

    @cached_property
    def signs(self) -> list[int]:
        """The signs for which a bump may lead to a ground state of its own."""
        return [sign for sign, count in self._summits.items() if count] or list(self._summits)

    @cached_property
    def _summits(self) -> dict[int, int]:
        """The number of summits along the landscape's ray, for each sign that differs."""
        manifold, x = self.manifold, normalise_height(self.level, self.landscape)
        signs = list_signs(manifold, x)
        if manifold.functional.power is not None or manifold.morse_index == 0:
            return dict.fromkeys(signs, 1)
        rays = {sign: find_turns(self.level, sign * x, manifold.base) for sign in signs}
        return {sign: len(select(turns, Kind.SUMMIT)) for sign, turns in rays.items()}

    def choose_wells(self) -> list[Well]:
        chosen: list[Well] = []
        linear = manifold_on(self.manifold, self.level.linear) if self.level.dofs > 200 else None
        found = find_wells(self.manifold, self._slant, self.is_uniform)
        found += find_wells(linear, self._slant, False) if linear and self.count > 1 else []
        limit = self.count if self.is_limited else _MOST_WELLS
        if self.level.problem.has_one_minimum and not self.is_uniform:
            limit = _MOST_SHARING
        for well in sorted(found, key=lambda well: round(well.cost, 9)):
            if well.cost > _PROMISING and len(chosen) >= (self.count + 1) // 2:
                break
            if all(self._are_apart(well, other) for other in chosen):
                if len(chosen) == limit:
                    self._warn_of_more(limit)
                    break
                chosen.append(well)
        return chosen

    def _are_apart(self, first: Well, second: Well) -> bool:
        distance = self.run.symmetries.orbit_distance(first.place, second.place)
        return distance > min(first.width, second.width, self.width / 2)

    def _warn_of_more(self, limit: int) -> None:
        if not self.is_limited:
            self.run.warn(
                f"there are more than {limit} promising wells, and only so many were tried: the "
                "search cannot tell that this is the lowest minimum; raise --starts"
            )

    def fill_up(self, sites: list[Array]) -> list[Array]:
        """Add the emptiest places."""
        points, count = self.points, max(self.count, len(sites) + 3)
        if self.axis is not None:
            points, count = np.linalg.norm(points, axis=1)[:, None] * self.axis, (count + 1) // 2
            sites = [np.linalg.norm(site) * self.axis for site in sites]
        tilt = 1 + 1e-5 * (self.points - self.centre) @ self._slant / diameter(self.mesh)
        distances = np.full(len(points), 1e150)
        for site in sites:
            distances = np.minimum(distances, np.linalg.norm(points - site, axis=1))
        while len(sites) < count:
            room, site = best_row(self.comm, distances * self.free * tilt, points)
            if room < 1e-6 * self.width:
                break
            sites.append(site)
            distances = np.minimum(distances, np.linalg.norm(points - site, axis=1))
        return sites

    def _first_weights(self) -> list[Array]:
        """Weigh the components at the best site: together, each nearly alone, and negated."""
        may_vanish = self.components > len(self.level.problem.groups)
        weights = [
            np.ones(self.components),
            *(np.eye(self.components) + 0.05 if may_vanish else []),
        ]
        return [self.signs[0] * each for each in weights] + [s * weights[0] for s in self.signs[1:]]

    def _random_weights(self) -> Array:
        signs = self.random.choice([-1, 1] if self.components > 1 else self.signs, self.components)
        return signs * self.random.uniform(0.1, 1, self.components)

    def _nudge(self) -> Array:
        nudge = self.random.uniform(-0.1, 0.1, 3)
        return nudge if self.axis is None else abs(nudge[0]) * self.axis

    @cached_property
    def _judge(self) -> Manifold:
        """The manifold on which a single bump has its energy."""
        return self.manifold

    def _bump(self, site: Array, weights: Array, nudge: Array) -> Array:
        candidates: list[tuple[float, float, Array]] = []
        # Smoothing leaves a tail, which a long-ranged repulsion may not let reach the manifold.
        sharp = _WIDTHS if self.level.problem.nonlocal_terms else ()
        for turn, share in enumerate((*_WIDTHS, *_WIDER, *sharp)):
            is_sharp = turn >= len(_WIDTHS) + len(_WIDER)
            is_later = share in _WIDER or turn == len(_WIDTHS) + len(_WIDER)
            if is_later and any(energy < math.inf for energy, _, _ in candidates):
                break
            offsets = self.points - site - share * self.width * nudge
            squares = np.einsum("ij,ij->i", offsets, offsets)
            squares = np.maximum(squares - smallest(self.comm, squares[self.free]), 0)
            flatness = 3 if share in _WIDER else 1  # a saturating force needs a flat top too
            exponents = (squares / (share * self.width) ** 2) ** flatness
            source = weights[self.labels] * np.exp(-exponents)
            smooth = self.level.riesz.solve(self.level.functional.l2.mass(source), _SOLVE_TOLERANCE)
            # Where a vanishes, smoothing spreads a bump over all of a box, however vast.
            for x in [
                smooth,
                *[self.level.assembler.constrained(source)] * (self._is_vast or is_sharp),
            ]:
                x = normalise_height(self.level, x)
                x = to_first_summit(self._judge, x) if max(self._summits.values()) > 1 else x
                peak = self._judge.toward(x)
                scale = self._judge.energy_scale(peak) if peak else 0
                candidates.append((peak.energy if peak else math.inf, scale, x))
        least, scale, _ = min(candidates, key=lambda candidate: candidate[0])
        return next(x for energy, _, x in candidates if energy <= least + 0.02 * scale)


class NodalStarts(Starts):
    """The landscape cut by planes, and differences of bumps."""

    def __iter__(self) -> Iterator[Array]:
        is_line = self.axis is not None or self.mesh.geometry.dim == 1
        planes = 1 if is_line else (self.count + 1) // 2
        for _ in range(planes):
            normal = self.random.normal(size=3) if self.axis is None else self.axis
            yield self.landscape * ((self.points - self.centre) @ normal)
        bumps = [x for x in islice(self.bumps(), self.count - planes + 1) if x is not None]
        self.well_starts = 0
        for index in range(1, len(bumps)):
            first, second = bumps[0 if index % 2 else index - 1], bumps[index]
            yield np.abs(first) - np.abs(second)

    @cached_property
    def _judge(self) -> Manifold:
        return nehari_manifold(self.level)


def list_signs(manifold: Manifold, direction: Array) -> list[int]:
    """List the signs of a direction that the energy tells apart, at the manifold's own height."""
    if manifold.functional.power is not None:
        return [1]
    point = None if manifold.base else manifold.toward(direction)
    return [1] if point and is_even(manifold.level, point.x) else [1, -1]


def to_first_summit(manifold: Manifold, direction: Array) -> Array:
    """Scale a direction to the first summit of its ray, if that has several."""
    if manifold.functional.power is not None or manifold.morse_index == 0:
        return direction
    turns = find_turns(manifold.level, direction, manifold.base)
    summits = select(turns, Kind.SUMMIT)
    return summits[0] - (manifold.base.x if manifold.base else 0) if summits[1:] else direction
