"""Climb from cheap levels to the full one, carrying the state and its soft modes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.descent import Descent, descend_from, resume
from nmom_fem.solver.run import Run

_WORTH_A_CHEAPER_START = 50_000  # unknowns
_SMALL_MESH = Stopping(max_iterations=200)
_MIDDLE = Stopping(tol=5e-6, max_iterations=200)
_SMALL_MESH_NODES = {1: 1_000, 2: 4_000, 3: 10_000}


def manifold_on(manifold: Manifold, level: Level | None) -> Manifold | None:
    """None if there is no such level, or it is too coarse to have the manifold."""
    if level is manifold.level:
        return manifold
    with suppress(InputError):
        return None if level is None else manifold.on(Transfer(manifold.level, level))
    return None


def descend_below(
    run: Run, manifold: Manifold, start_on: Callable[[Level], Array]
) -> Descent | None:
    """A start's limit on cheaper levels, as far as they resolve it; None if they do not pay."""
    level, best = manifold.level, None
    if level.dofs < _WORTH_A_CHEAPER_START or run.settings.follows_paper:
        return None
    # To the full tolerance: lingering near a saddle is cheap here, and dear on the full mesh.
    small = level.shrunk(min(_SMALL_MESH_NODES[level.dimension], level.dofs // 8))
    with run.phase("coarse start"):
        rungs = [
            (manifold_on(manifold, small), _SMALL_MESH),
            (_step_between(small, manifold), _MIDDLE),
        ]
        for below, stopping in rungs:
            options: dict[str, Any] = {"rough": stopping, "learns": True}
            with suppress(InputError):  # a narrow start may vanish on a cheaper level
                if below is None:
                    continue
                if best is None:
                    found = descend_from(run, below, start_on(below.level), **options)
                else:
                    found = carry(run, best, below, **options)
                best = found if found and found.is_resolved else best
    return best


def _step_between(lower: Level | None, manifold: Manifold) -> Manifold | None:
    middle = manifold.level.middle
    is_step = middle is not None and (lower is None or middle.dofs > 1.5 * lower.dofs)
    return manifold_on(manifold, middle) if is_step else None


def carry_up(
    run: Run, manifold: Manifold, descent: Descent, most_steps: int | None = None
) -> Descent | None:
    """Finish on `manifold` what was roughly done on its level or on a cheaper one."""
    level, learns = manifold.level, run.settings.accuracy is not None
    if descent.level is level:
        return resume(run, descent, most_steps=most_steps, learns=learns)
    is_far = level.dofs >= _WORTH_A_CHEAPER_START and descent.level.dofs < level.dofs / 16
    if is_far and (middle := _step_between(descent.level, manifold)):
        moved = carry(run, descent, middle, rough=_MIDDLE, learns=True)
        descent = moved if moved and moved.is_resolved else descent
    return carry(run, descent, manifold, most_steps=most_steps, learns=learns)


def carry(
    run: Run, descent: Descent, manifold: Manifold, transfer: Transfer | None = None, **options: Any
) -> Descent | None:
    """Go on with a descent on another level."""
    transfer = transfer or Transfer(descent.level, manifold.level)
    x, modes = transfer.state_and_vectors(descent.point.x, list(descent.soft_modes))
    moved = descend_from(
        run, manifold, x, seeks_saddle=descent.seeks_saddle, soft_modes=modes, **options
    )
    return moved and replace(moved, number=descent.number)
