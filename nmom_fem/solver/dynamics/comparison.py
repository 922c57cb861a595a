"""The rates of a finer level, with their multiplicities and the errors from a rougher one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from nmom_fem.analysis.dynamics.modes import Eigenmode
from nmom_fem.problem.geometry.harmonics import AngularMode
from nmom_fem.solver.dynamics.carrying import Linearised

_SAFETY = 3.0  # at the tip of a crack, one degree more leaves two thirds of the error
_WIDEST_SPLIT = 1e-2  # relative; rates that are farther apart stay apart, however rough they are


@dataclass(frozen=True)
class Rate:
    """One or more modes whose rates cannot be told apart. Errors are absolute."""

    members: tuple[Eigenmode, ...]
    angular: AngularMode | None
    value: complex
    blur: float  # by how much the mesh and the walls may have split it
    error: float | None  # None without a second level
    has_grown: bool  # on either level

    @property
    def order(self) -> float:
        return -self.value.real or self.value.imag

    @property
    def multiplicity(self) -> int:
        return len(self.members) * (self.angular.multiplicity if self.angular else 1)

    @property
    def relative_error(self) -> float | None:
        return None if self.error is None else float(self.error / (abs(self.value) or 1))

    @property
    def is_doubtful(self) -> bool:
        """Whether its error leaves open that it grows, and that it does not."""
        size = abs(self.value.real) if self.has_grown else abs(self.value)
        return self.error is not None and size <= self.error


def list_rates(fine: Linearised, rough: Linearised | None) -> list[Rate]:
    """List the rates of the solution's own modes in their order, as far as none is missing."""
    rates = []
    for angular, own in fine.sectors.items():
        single = sorted(_estimate(fine, rough, angular), key=lambda rate: rate.order)
        rates += [
            rate for rate in _merge(single) if all(m.order != own.reach for m in rate.members)
        ]
    reach = min(own.reach for own in fine.sectors.values())
    return sorted((r for r in rates if r.members[0].order <= reach), key=lambda rate: rate.order)


def _estimate(
    fine: Linearised, rough: Linearised | None, angular: AngularMode | None
) -> Iterator[Rate]:
    modes = [mode for mode in fine.sectors[angular].modes if mode.is_bound]
    if rough is None:
        yield from (Rate((m,), angular, m.rate, m.error, None, m.rate.real > 0) for m in modes)
        return
    earlier = rough.sectors[angular].modes if angular in rough.sectors else []
    # The solution's error and the mode's own may cancel by chance. In the energy they cannot.
    floor = abs(fine.point.energy - rough.point.energy) / fine.point.norm**2
    for mode, before in zip(modes, _match(modes, earlier), strict=True):
        change = max(abs(mode.rate - before), floor * abs(mode.rate))
        rest, value = mode.error + fine.wall_error(mode), mode.rate
        error = _SAFETY * change + rest
        if before.real <= 0 < value.real <= error:  # a growth that only one mesh shows
            value = 1j * value.imag
        has_grown = max(before.real, mode.rate.real) > 0
        yield Rate((mode,), angular, value, change + rest, error, has_grown)


def _match(modes: list[Eigenmode], others: list[Eigenmode]) -> list[complex]:
    """Give each mode the rate of its own partner; the nearest, or 0, if there are too few."""
    rates = np.array([each.rate for each in others] or [0j])
    distances = np.abs(np.subtract.outer([mode.rate for mode in modes], rates))
    partners = distances.argmin(axis=1)
    rows, columns = scipy.optimize.linear_sum_assignment(distances**2)
    partners[rows] = columns
    return rates[partners].tolist()


def _merge(rates: list[Rate]) -> list[Rate]:
    groups: list[list[Rate]] = []
    for rate in rates:
        home = next((group for group in groups if any(_are_one(rate, r) for r in group)), None)
        if home is None:
            groups.append(home := [])
        home.append(rate)
    return list(map(_join, groups))


def _are_one(first: Rate, second: Rate) -> bool:
    is_alike = np.sign(first.value.real) == np.sign(second.value.real)
    blur = min(max(first.blur, second.blur), _WIDEST_SPLIT * abs(first.value))
    return bool(is_alike and abs(first.value - second.value) <= max(blur, 1e-12 * abs(first.value)))


def _join(group: list[Rate]) -> Rate:
    value = sum(rate.value for rate in group) / len(group)
    errors = [(r.error or 0) + abs(r.value - value) for r in group]
    return replace(
        group[0],
        members=tuple(mode for rate in group for mode in rate.members),
        value=value,
        error=None if group[0].error is None else max(errors),
        has_grown=any(rate.has_grown for rate in group),
    )
