"""The sizes by which a step is measured. They are the problem's own, at the present solution."""

from dataclasses import replace
from functools import cache

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.runtime.parallel import Array, anywhere, dot, largest
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.family import DiscretisationError, ExtendedState, Family

_REACHES = 4  # in a parameter's size, unless its range is narrower
_OCTAVES = 40  # over which a size is sought from the last one
_FAINT = 1e-6  # a bend that may be rounding
_NARROW = 0.2
_PROBE = 1e-4  # of a parameter's size


def fit_corrector(
    family: Family, state: ExtendedState, mode: Array, last: Corrector | None = None
) -> Corrector:
    """Take the metric at a solution, and measure its sizes, with a soft mode as the probe."""
    family.move_anchor(state)
    mode = mode / family.norm(mode)
    size, value_sizes = _measure_size(family, state, mode, last.size if last else 0), [1.0, 1.0]
    for number, span in enumerate(family.spans):
        width = float(np.ptp([*span, state.values[number]]))
        guess = last.value_sizes[number] if last else width
        rate = _measure_rate(family, state, mode, size, number, _PROBE * guess)
        value_sizes[number] = _REACHES / max(rate, _REACHES / width)
    return Corrector(family, size, (value_sizes[0], value_sizes[1]))


def heed_height(corrector: Corrector, state: ExtendedState, tangent: ExtendedState) -> Corrector:
    """Shrink the state's size where a peak changes that is too narrow to count in the H-norm."""
    family = corrector.family
    own, change = family.norm(state.x), family.norm(tangent.x)
    if not own * change > 0:
        return corrector
    height, rise = (largest(family.anchor.comm, np.abs(each.x)) for each in (state, tangent))
    spread = (change / rise) / (own / height)  # about 1, unless the change is far the narrower
    return replace(corrector, size=corrector.size * min(1, spread / _NARROW))


def _measure_size(family: Family, state: ExtendedState, mode: Array, guess: float) -> float:
    """Find the H-norm of a change over which the equation stops being linear, or the state's."""
    residual, own = family.at(state).functional.residual, family.norm(state.x)
    if family.at(state).is_bounded:  # which allows no change far beyond the state's own size
        return own
    at_rest = residual(state.x)

    @cache
    def bend(size: float) -> float:
        with np.errstate(all="ignore"):
            *far, near = (
                (residual(state.x + s * size * mode) - at_rest) / s for s in (1, -1, 1e-3)
            )
            return float(np.max([_dual_norm(family, rise - near) for rise in far])) / size

    def is_beyond(size: float) -> bool:
        has_saturated = _FAINT < bend(size) < 1 and bend(size) < 1.2 * bend(size / 2)
        return has_saturated or not bend(size) < 1

    first = max(guess, own) or 1.0
    if is_beyond(2 * first):
        smaller = (size for size in first / 2 ** np.arange(_OCTAVES) if size > own)
        return float(next((size for size in smaller if not is_beyond(size)), own or first))
    larger = first * 2 ** np.arange(1, _OCTAVES)
    return float(next((size for size in larger if is_beyond(2 * size)), first))


def _measure_rate(
    family: Family, state: ExtendedState, mode: Array, size: float, number: int, length: float
) -> float:
    """Find how fast a parameter changes the residual, over `size`, and the mode's eigenvalue."""

    def probe(place: ExtendedState) -> tuple[Array, Array, float]:
        if (point := (manifold := family.at(place)).point(place.x)) is None:
            raise InputError("the energy is not finite")
        with manifold.hessian(point) as hessian:
            return point.x, point.residual, dot(manifold.comm, mode, hessian(mode))

    x, residual, bend = probe(state)
    for _ in range(_OCTAVES):
        change = np.inf
        try:
            with np.errstate(all="ignore"):
                moved, force, other = probe(state.plus(1, family.inward(state, number, length)))
                change = (_dual_norm(family, force - residual) + family.norm(moved - x)) / size
                change += abs(other - bend) / max(abs(bend), 1)
        except DiscretisationError:
            raise
        except InputError:  # a value that the problem does not take
            pass
        if change < 100 * _PROBE:
            return change / length
        length /= 100
    return 0.0


def _dual_norm(family: Family, covector: Array) -> float:
    comm = family.anchor.comm
    if anywhere(comm, not np.isfinite(covector).all()):
        return np.inf
    return abs(dot(comm, covector, family.anchor.riesz.precondition(covector))) ** 0.5
