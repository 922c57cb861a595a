"""Each method, as a direction and a step rule."""

from collections.abc import Sequence

from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.optimize.directions import (
    ConjugateGradients,
    Direction,
    LocalMinimax,
    Steepest,
)
from nmom_fem.optimize.lbfgs import LimitedMemoryBFGS
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.root_finding import RootFinder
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
    method: Method, manifold: Manifold, soft_modes: Sequence[Array] = ()
) -> tuple[Direction, StepRule]:
    constants, unit = method.constants, FixedTrial(1.0)
    match method.name:
        case "lbfgs":
            search = NonmonotoneArmijo(manifold, unit, constants, flatness=0.9)
            return LimitedMemoryBFGS(manifold, soft_modes), search
        case "cg":
            search = NonmonotoneArmijo(manifold, unit, constants, flatness=0.05)
            return ConjugateGradients(manifold), search
        case "root":
            finder = RootFinder(manifold)
            return finder, finder.accept
        case "newton":
            region = TrustRegion(manifold)
            return region, region.accept
    minimax = method.name == "lmm"
    direction = LocalMinimax(manifold) if minimax else Steepest(manifold)
    trial: TrialStep = BarzilaiBorwein(manifold, constants, on_sphere=minimax)
    if method.step != "bb":
        trial = FixedTrial(float(method.step))
    if method.line_search:
        return direction, NonmonotoneArmijo(manifold, trial, constants)
    return direction, Unchecked(manifold, trial)
