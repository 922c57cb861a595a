"""A descent with what is known of it, and how that is carried to a finer discretisation."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nmom_fem.analysis.error.estimate import Estimate, Estimator
from nmom_fem.analysis.morse import Spectrum
from nmom_fem.analysis.symmetry.orbits import Footprint, measure_footprint
from nmom_fem.discrete.level import Level, Transfer
from nmom_fem.errors import InputError
from nmom_fem.manifolds.protocol import Manifold
from nmom_fem.mesh.change import MeshChange, NotPortableError, Remeshing
from nmom_fem.mesh.refinement import Refinement, refinement
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.optimize.loop import Status
from nmom_fem.runtime.memory import require_room
from nmom_fem.runtime.parallel import Array, Indices, largest, total
from nmom_fem.solver.descent import Descent, descend_from
from nmom_fem.solver.escape import settle
from nmom_fem.solver.run import Run

_SETTLED = 5e-3  # an estimated error, relative to the energy scale


@dataclass(frozen=True)
class Finding:
    """`status` overrides that of a converged loop."""

    descent: Descent
    spectrum: Spectrum | None = None
    estimate: Estimate | None = None
    estimator: Estimator | None = None
    footprint: Footprint | None = None
    status: Status | None = None
    trail: tuple[tuple[float, float], ...] = ()  # the energy and the raw estimate of each round
    adaptation: list[dict[str, Any]] = field(default_factory=list)
    guesses: list[Array] | None = None  # of its eigenvectors, from an earlier round

    @property
    def energy(self) -> float:
        return self.descent.energy

    @property
    def error(self) -> float:
        """In units of energy; 0 if unknown."""
        return self.estimate.error if self.estimate else 0.0

    @property
    def relative_error(self) -> float | None:
        return self.estimate.relative if self.estimate else None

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


def estimate_error(run: Run, estimator: Estimator | None, finding: Finding) -> Finding:
    descent = finding.descent
    if estimator is None or not descent.outcome.converged:
        return finding
    with run.phase("error estimate"):
        estimate = estimator(descent.manifold, descent.point, descent.outcome.gradient_norm)
    if not math.isfinite(estimate.relative):
        run.warn("there is no error estimate, because a coefficient is not finite between nodes")
        return finding
    trail = (*finding.trail, (descent.energy, estimate.raw))
    return replace(finding, estimate=estimate, estimator=estimator, trail=trail)


def check_index(run: Run, finding: Finding) -> Finding:
    """With its spectrum; if it was a higher saddle, the minimum below it instead."""
    descent, spectrum = settle(run, finding.descent, finding.guesses)
    if descent is finding.descent:
        return replace(finding, spectrum=spectrum)
    return estimate_error(run, finding.estimator, Finding(descent, spectrum))


def locate(finding: Finding) -> Finding:
    if finding.footprint is not None:
        return finding
    return replace(
        finding, footprint=measure_footprint(finding.descent.manifold, finding.descent.point)
    )


def split_cells(run: Run, level: Level, marked: Indices | None) -> Refinement:
    """Those marked, or all. Raises TooLargeError if the result would not fit."""
    mesh, cells = level.problem.mesh, global_cells(level.problem.mesh)
    # Keeping the mesh conforming splits about as many cells again.
    split = cells if marked is None else min(cells, 2 * level.comm.allreduce(len(marked)))
    cells = (cells + (2**level.dimension - 1) * split) * level.problem.fields
    limit = run.settings.memory_limit
    require_room(
        level.comm, mesh.topology.cell_name(), cells, level.problem.degree, limit, verified=True
    )
    return refinement(mesh, marked)


def mark_largest(level: Level, indicators: Array, spared: float) -> Indices:
    """All cells but those whose small indicators sum to at most `spared`."""
    ladder = 0.999 * largest(level.comm, indicators) * 0.8 ** np.arange(200)[::-1]
    sums = total(
        level.comm, np.bincount(np.searchsorted(ladder, indicators), indicators, len(ladder) + 1)
    )
    rungs = int(np.searchsorted(np.cumsum(sums[:-1]), spared, side="right"))
    return np.flatnonzero(indicators >= ladder[max(0, rungs - 1)]).astype(np.int32)


def advance(
    run: Run,
    findings: list[Finding],
    change: MeshChange,
    degree: int,
    keep: ExitStack,
    most_steps: int | None = None,
) -> list[Finding]:
    """Those that converge on the new level, which replaces in `keep` the one that it held.

    Empty, with `keep` as it was, if the first does not.
    """
    old = findings[0].descent
    with ExitStack() as fresh:
        level = fresh.enter_context(Level(old.level.problem.on(change, degree), old.level.choice))
        transfer = Transfer(old.level, level, None if isinstance(change, Remeshing) else change)
        try:
            manifold = old.manifold.on(transfer)
        except InputError:
            return []
        estimator, moved = Estimator(level), []
        for finding in findings:
            with run.phase("iteration"):
                new = _carry(run, finding, manifold, transfer, most_steps)
            new = new and estimate_error(run, estimator, new)
            if new and new.estimate:
                moved.append(new)
            elif not moved:
                run.forget_iterate()
                return []
        keep.close()
        keep.enter_context(fresh.pop_all())
    keep.callback(run.forget_iterate)
    return moved


def _carry(
    run: Run, finding: Finding, manifold: Manifold, transfer: Transfer, most_steps: int | None
) -> Finding | None:
    old, count = finding.descent, len(finding.descent.soft_modes)
    x, modes = transfer.state_and_vectors(
        old.point.x, [*old.soft_modes, *_list_lasting_modes(finding)]
    )
    options = {"seeks_saddle": old.seeks_saddle, "most_steps": most_steps, "learns": True}
    if (new := descend_from(run, manifold, x, soft_modes=modes[:count], **options)) is None:
        return None
    return Finding(
        replace(new, number=old.number), trail=finding.trail, guesses=modes[count:] or None
    )


def _list_lasting_modes(finding: Finding) -> list[Array]:
    """Its eigenvectors, unless refinement may change the solution so much that they mislead."""
    if finding.spectrum is None:
        return finding.guesses or []
    is_settled = finding.estimate is not None and finding.error < _SETTLED * finding.descent.scale
    return finding.spectrum.vectors if is_settled else []
