"""Climb from cheap levels to the full one, carrying the state and its soft modes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from nmom_fem.errors import InputError
from nmom_fem.levels.level import LARGE, Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.descent import FAIR, ROUGH, Descent, Plan, descend_from, resume
from nmom_fem.solver.run import Run

_SMALL_MESH_NODES = {1: 1_000, 2: 4_000, 3: 10_000}
_FAR = 8  # times as many unknowns, from which a level in between pays
# To the full tolerance: lingering near a saddle is cheap here, and dear on the full mesh.
_ON_SMALL_MESH = Plan(Stopping(max_iterations=ROUGH.max_iterations), learns=True)
_ON_THE_WAY = Plan(FAIR, learns=True)


def manifold_on(manifold: Manifold, level: Level | None) -> Manifold | None:
    """Move a manifold; None if there is no such level, or it is too coarse to have the manifold."""
    if level is manifold.level:
        return manifold
    with suppress(InputError):
        return None if level is None else manifold.on(Transfer(manifold.level, level))
    return None


def descend_below(
    run: Run, manifold: Manifold, start_on: Callable[[Level], Array]
) -> Descent | None:
    """Descend on the cheapest level that resolves the state; None if no such level pays."""
    level = manifold.level
    if level.dofs < LARGE or run.settings.follows_paper:
        return None
    small = level.shrunk(min(_SMALL_MESH_NODES[level.dimension], level.dofs // _FAR))
    for lower, plan in ((small, _ON_SMALL_MESH), (level.middle, _ON_THE_WAY)):
        # A narrow start may vanish on a cheaper level.
        with run.phase("coarse start"), suppress(InputError):
            below = manifold_on(manifold, lower)
            found = descend_from(run, below, start_on(below.level), plan) if below else None
            if found and found.is_resolved:
                return found
    return None


def carry_up(run: Run, descent: Descent, manifold: Manifold, plan: Plan) -> Descent | None:
    """Finish on `manifold` what was roughly done on its level or on a cheaper one."""
    level = manifold.level
    if descent.level is level:
        return resume(run, descent, plan)
    middle = level.middle if level.dofs >= max(LARGE, _FAR * descent.level.dofs) else None
    if (
        middle
        and middle.dofs > 1.5 * descent.level.dofs
        and (below := manifold_on(manifold, middle))
    ):
        with run.phase("coarse start"):
            moved = carry(run, descent, below, _ON_THE_WAY)
        descent = moved if moved and moved.is_resolved else descent
    return carry(run, descent, manifold, plan)


def carry(run: Run, descent: Descent, manifold: Manifold, plan: Plan) -> Descent | None:
    """Go on with a descent on another level."""
    transfer = Transfer(descent.level, manifold.level)
    if descent.manifold.is_climbed and not manifold.is_climbed:  # it has left that manifold
        manifold = manifold_on(descent.manifold, manifold.level) or manifold
    x, modes = transfer.state_and_vectors(descent.point.x, list(descent.soft_modes))
    plan = replace(plan, seeks_saddle=descent.seeks_saddle, soft_modes=modes)
    moved = descend_from(run, manifold, x, plan)
    return moved and replace(moved, number=descent.number)
