"""Each method, as a direction and a step rule."""

from collections.abc import Sequence

from nmom_fem.optimize.ascent import Ascent, SplitNewton
from nmom_fem.optimize.directions import (
    ConjugateGradients,
    Direction,
    LocalMinimax,
    Steepest,
)
from nmom_fem.optimize.lbfgs import LimitedMemoryBFGS
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.newton import DeflatedNewton, Newton
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.steps import (
    BarzilaiBorwein,
    FixedTrial,
    NonmonotoneArmijo,
    StepRule,
    TrialStep,
    Unchecked,
)
from nmom_fem.optimize.trust_region import TrustRegion
from nmom_fem.runtime.parallel import Array


def compose(
    method: Method, objective: Objective, soft_modes: Sequence[Array] = ()
) -> tuple[Direction, StepRule]:
    constants, unit = method.constants, FixedTrial(1.0)
    match method.name:
        case "lbfgs":
            search = NonmonotoneArmijo(objective, unit, constants, flatness=0.9)
            return LimitedMemoryBFGS(objective, soft_modes), search
        case "cg":
            search = NonmonotoneArmijo(objective, unit, constants, flatness=0.05)
            return ConjugateGradients(objective), search
        case "root":
            newton = DeflatedNewton(objective) if objective.roots else Newton(objective)
            return newton, newton.accept
        case "ascent" | "split":
            split = Ascent(objective) if method.name == "ascent" else SplitNewton(objective)
            return split, split.accept
        case "newton":
            region = TrustRegion(objective)
            return region, region.accept
    minimax = method.name == "lmm"
    direction = LocalMinimax(objective) if minimax else Steepest(objective)
    trial: TrialStep = BarzilaiBorwein(objective, constants, on_sphere=minimax)
    if method.step != "bb":
        trial = FixedTrial(float(method.step))
    if method.line_search:
        return direction, NonmonotoneArmijo(objective, trial, constants)
    return direction, Unchecked(objective, trial)
