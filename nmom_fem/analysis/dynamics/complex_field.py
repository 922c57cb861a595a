"""Whether a real solution is one of Schrödinger's equation, with its field taken as complex."""

import numpy as np

from nmom_fem.analysis.dynamics.modes import NoModes
from nmom_fem.analysis.sectors.sector import Sector
from nmom_fem.errors import InputError
from nmom_fem.runtime.parallel import Array, anywhere, largest

_RIPPLE = 1e-3  # of the height: less is no change of sign
_SAME = 1e-6  # of the terms of a residual
_BY_MODULI = (
    "a term couples the components and is neither a product of two nor even in each: it was taken "
    "as a function of their moduli, which leaves out any coupling of their phases"
)
_SOURCE = (
    "F was taken as a function of |u|, so its source turns with the phase of u: an equation that "
    "is driven at a fixed phase has other dynamics"
)


def check_complex_field(sector: Sector) -> list[str]:
    """List what to warn of. Raises NoModes if the energy is no function of |u| at the solution."""
    if sector.is_complex:
        return []
    level, comm, x = sector.level, sector.level.comm, sector.point.x
    assembler, warnings = level.assembler, []
    try:
        action, whole = assembler.action(sector.imaginary_form), assembler.lifted(x)
    except InputError as reason:
        raise NoModes(str(reason)) from reason

    def apply_at(values: Array) -> Array:
        assembler.set_state(values - assembler.lifted(0 * x))
        with np.errstate(all="ignore"):
            return assembler.constrained(action(whole))

    def differ(first: Array, second: Array) -> bool:
        return anywhere(comm, not (np.abs(first - second) <= _SAME * size).all())

    size, image = largest(comm, np.abs(level.riesz.inner(x))), apply_at(whole)
    if size and differ(image, level.functional.residual(x)):
        raise NoModes(
            "Schrödinger's equation needs an energy that is a function of |u| and |∇u|, but for "
            "products of two components or of two gradients"
        )
    height = largest(comm, np.abs(whole))
    for number in range(level.problem.components if size else 0):
        own = np.where(assembler.nodes[1] == number, whole, 0)
        if differ(image, apply_at(whole - 2 * own)):
            if min(largest(comm, own), largest(comm, -own)) > _RIPPLE * height:
                raise NoModes(
                    "Schrödinger's equation takes F as a function of |u|, but this solution "
                    "changes sign and F is not even"
                )
            warnings = [_BY_MODULI] * (level.problem.components > 1)
    with np.errstate(all="ignore"):
        source = level.functional.residual(0 * x)
    if assembler.lift is None and size and differ(np.nan_to_num(source), 0 * x):
        warnings.append(_SOURCE)
    return warnings
