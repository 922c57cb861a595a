"""A descent with what is known of it, and how that is carried to a finer discretisation."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from nmom_fem.analysis.error.estimate import Estimate, Estimator
from nmom_fem.analysis.morse import Spectrum
from nmom_fem.analysis.resolution import is_resolved, layer_scale
from nmom_fem.errors import InputError
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.change import NotPortableError, Remeshing
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.parallel import Array
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.descent import Descent, Plan, descend_from
from nmom_fem.solver.edge import leave_edge
from nmom_fem.solver.escape import settle
from nmom_fem.solver.run import Run

# Of the energy scale: the least and the most error within which solutions are taken for one.
_LEAST_BLUR, _MOST_BLUR = 1e-8, 1e-3


class EstimatedEnergy(NamedTuple):
    """An energy and its error in the same units, which outlast the level that gave them."""

    energy: float
    error: float | None


@dataclass(frozen=True)
class VerifiedSolution:
    """A descent with its spectrum and its error estimate, as far as they have been found."""

    descent: Descent
    spectrum: Spectrum | None = None
    estimate: Estimate | None = None
    estimator: Estimator | None = None
    status: Status | None = None  # overrides that of a converged loop
    trail: tuple[tuple[float, float], ...] = ()  # the energy and the raw estimate of each round
    adaptation: list[dict[str, Any]] = field(default_factory=list)
    guesses: list[Array] | None = None  # of its eigenvectors, from an earlier round

    @property
    def energy(self) -> float:
        return self.descent.energy

    @property
    def error(self) -> float:
        """The estimate in units of energy; 0 if there is none."""
        return self.estimate.error if self.estimate else 0.0

    @property
    def estimated_energy(self) -> EstimatedEnergy:
        return EstimatedEnergy(self.energy, self.error if self.estimate else None)

    @property
    def relative_error(self) -> float | None:
        """What refinement steers by. It stays within reach where the energy's terms cancel."""
        return self.estimate.relative if self.estimate else None

    @property
    def reported_error(self) -> float | None:
        """The estimate relative to the energy itself, however small, if that can be told from 0."""
        if self.estimate and 3 * self.error < abs(self.energy) < self.estimate.unit:
            return self.error / abs(self.energy)
        return self.relative_error

    @property
    def is_minimum(self) -> bool:
        spectrum = self.spectrum
        return spectrum is not None and spectrum.index <= self.descent.manifold.morse_index

    def has_doubtful_mode(self, spectrum: Spectrum) -> bool:
        """Tell whether the discretisation error could change the sign of a mode."""
        softest = min((abs(mode.value) for mode in spectrum.modes if not mode.is_null), default=1)
        return softest < 3 * self.error / layer_scale(self.descent.manifold, self.descent.point)

    def blur(self) -> float:
        """Give the relative error within which another solution may be this one."""
        return max(self.error / self.descent.scale or _MOST_BLUR, _LEAST_BLUR)

    def looks_like(self, other: "VerifiedSolution") -> bool:
        """Compare two minima for a list, which a rough mesh should not shorten."""
        return self.descent.looks_like(other.descent, min(self.blur() + other.blur(), _MOST_BLUR))

    def with_error(self, error: float) -> "VerifiedSolution":
        assert self.estimate is not None
        return replace(self, estimate=replace(self.estimate, error=error))

    def indicators(self) -> Array:
        assert self.estimator is not None and self.estimate is not None
        return self.estimator.indicators(self.estimate)


def make_estimator(run: Run, level: Level) -> Estimator | None:
    try:
        with run.phase("error estimate"):
            return Estimator(level)
    except NotPortableError as reason:
        run.warn(f"there is no error estimate, because {reason}")
        return None


def estimate_error(
    run: Run, estimator: Estimator | None, solution: VerifiedSolution
) -> VerifiedSolution:
    descent = solution.descent
    if estimator is None or not descent.outcome.converged:
        return solution
    with run.phase("error estimate"):
        norm = descent.outcome.gradient_norm
        estimate = estimator(descent.manifold, descent.point, norm, descent.tilt)
        for end in descent.manifold.ends:
            estimate = estimate.including(estimator(descent.manifold, end))
    if not math.isfinite(estimate.relative):
        run.warn("there is no error estimate, because a coefficient is not finite between nodes")
        return solution
    trail = (*solution.trail, (descent.energy, estimate.raw))
    return replace(solution, estimate=estimate, estimator=estimator, trail=trail)


def check_index(run: Run, solution: VerifiedSolution) -> VerifiedSolution:
    """Add the spectrum, if it is missing; for a higher saddle, give the minimum below instead."""
    if solution.spectrum is not None:
        return solution
    descent, spectrum = settle(run, solution.descent, solution.guesses)
    if descent is solution.descent:
        return replace(solution, spectrum=spectrum)
    return estimate_error(run, solution.estimator, VerifiedSolution(descent, spectrum))


def solve_again(
    run: Run,
    solutions: list[VerifiedSolution],
    finer: Finer,
    keep: ExitStack,
    most_steps: int | None = None,
) -> list[VerifiedSolution]:
    """Give those that converge on a new level, which replaces in `keep` the one that it held.

    Empty, with `keep` as it was, if the first does not.
    """
    old, change, moved = solutions[0].descent, finer.change, list[VerifiedSolution]()
    with ExitStack() as fresh:
        level = fresh.enter_context(old.level.changed(change, finer.degree))
        transfer = Transfer(old.level, level, None if isinstance(change, Remeshing) else change)
        try:
            manifold = old.manifold.on(transfer)
        except InputError:
            return []
        estimator = Estimator(level)
        for solution in solutions:
            with run.phase("iteration"):
                new = _carry(run, solution, manifold, transfer, most_steps)
            if new and (new := estimate_error(run, estimator, new)).estimate:
                moved.append(new)
            elif not moved:
                run.forget_iterate()
                return []
        keep.close()
        keep.enter_context(fresh.pop_all())
    keep.callback(run.forget_iterate)
    return moved


def _carry(
    run: Run,
    solution: VerifiedSolution,
    manifold: Manifold,
    transfer: Transfer,
    most_steps: int | None,
) -> VerifiedSolution | None:
    old = solution.descent
    if type(old.manifold) is not type(manifold):  # a candidate on the other side of an edge
        manifold = old.manifold.on(transfer)
    x, guesses = transfer.state_and_vectors(old.point.x, _list_lasting_modes(solution))
    if (new := descend_from(run, manifold, x, Plan(None, most_steps, old.seeks_saddle))) is None:
        return None
    new = replace(leave_edge(run, new, Plan(None, most_steps)), number=old.number)
    return VerifiedSolution(new, trail=solution.trail, guesses=guesses or None)


def _list_lasting_modes(solution: VerifiedSolution) -> list[Array]:
    """List its eigenvectors, unless refinement may change it so much that they mislead."""
    if solution.spectrum is None:
        return solution.guesses or []
    descent, estimate = solution.descent, solution.estimate
    is_settled = estimate and is_resolved(descent.manifold, descent.point, estimate.error)
    return solution.spectrum.vectors if is_settled else []
