"""The error of the energy, from a richer discretisation.

The solution is put into a space one degree higher, with a closer wall and more quadrature points.
Its energy there shows the errors of geometry and quadrature. Its residual r there shows what the
higher degree would gain, about ½ r·A⁻¹r, with A the principal part of E″ and its positive terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nmom_fem.analysis.error.jumps import Cuts, find_cuts
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.separable import FastDiagonalisation
from nmom_fem.discrete.sweeps import invert_diagonal, sweep
from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.tagged import global_cells, owned_cells
from nmom_fem.runtime.parallel import Array, Linear, dot, largest

# One degree more shows only a part of the error at a singularity: a half at a re-entrant corner.
_GAIN_SAFETY, _CONSISTENCY_SAFETY = 3.0, 2.5
_VALLEY = 0.3  # radians over which a pinned solution may still gain by its slope
# Where g is singular, as |x|^l is, only a much finer rule shows the error of quadrature.
_EXTRA_QUADRATURE = {1: 16, 2: 8, 3: 2}  # by dimension
_MANY_CELLS = 100_000  # beyond which two more degrees must do
_SEPARABLE_SWEEPS = 4
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Estimate:
    """An error and its parts, in units of energy. It is `raw` unless refinement has shown more."""

    error: float
    raw: float
    unit: float  # that a relative error is relative to
    gain_by_node: Array  # in the richer space
    gain_by_cell: Array  # of the potentials of nonlocal terms
    consistency: float
    rule_errors: Array  # by owned cell: what a finer rule of quadrature changes
    rule_sizes: Array  # and the size of what it changes
    truncation: float
    cuts: Cuts | None

    @property
    def relative(self) -> float:
        return float(self.error / self.unit)

    def including(self, other: "Estimate") -> "Estimate":
        """Add the error of another state on the same level, from which this one is measured."""
        parts = ["error", "raw", "gain_by_node", "gain_by_cell", "consistency", "truncation"]
        parts += ["rule_errors", "rule_sizes"]
        sums = {name: getattr(self, name) + getattr(other, name) for name in parts}
        return replace(self, **sums)


def estimate_work_beyond(level: Level, point: Point) -> float:
    """Estimate the work that a source would do where the domain is cut off."""
    extent, residual = level.problem.geometry.extent, level.functional.residual
    return extent.work_beyond(point.u, lambda: point.x * residual(0 * point.x))


class Estimator:
    """Estimates errors on one level. Raises NotPortableError if it cannot take a higher degree."""

    def __init__(self, level: Level) -> None:
        self.level, self.comm, problem = level, level.comm, level.problem
        # A degenerate peak in the middle of an interval is even: an odd degree gains nothing there.
        degree = problem.degree + (2 if level.dimension == 1 and problem.is_quasilinear else 1)
        self._change = SameCells(following_wall(problem.mesh, degree))
        is_large = global_cells(problem.mesh) > _MANY_CELLS
        self._extra = 2 if is_large else _EXTRA_QUADRATURE[problem.mesh.topology.dim]
        self._rich = problem.on(self._change, degree, self._extra)
        self._assembler, self._metric = Assembler(self._rich), type(level.metric)(self._rich)
        self._precondition: Linear | None = None

    def __call__(
        self, manifold: Manifold, point: Point, gradient_norm: float = 0.0, tilt: float = 0.0
    ) -> Estimate:
        """Estimate the error of a point at which the iteration left that gradient and tilt."""
        u = self._change.function(point.u, self._rich.space)
        if (followed := self.level.inner_product.followed) is not None:
            self._metric.stiffen(followed.added)
            self._metric.follow(u, point.multipliers, followed.stiffness, followed.rate)
            self._precondition = None
        elif self._metric.can_follow and self._precondition is None:
            self._metric.begin(self.level.inner_product.first_stiffness)
        x = self._assembler.values(u)
        changes = self._functional.enrich(x, self.level.functional, point.x)
        energy, residual = manifold.lagrangian(self._functional, x, point)
        energy -= self.comm.allreduce(float(changes.sum()))
        of_potentials = _GAIN_SAFETY * np.abs(changes).sum(axis=0)
        correction = self._correction(residual)
        if self._rich.has_nonlocal_stiffness:  # which the metric may lack
            bend = dot(self.comm, correction, self._functional.hessian_action(x, correction))
            correction *= dot(self.comm, correction, residual) / bend if bend > 0 else 1
        self._rich.u.x.array[:] = u.x.array
        cuts = find_cuts(self._rich)
        gains = _GAIN_SAFETY / 2 * residual * correction
        errors, sizes = self._compare_rules(point, x)
        # About a singular point the cells' changes may cancel by chance, and their errors do not.
        consistency = max(
            _CONSISTENCY_SAFETY * abs(energy - point.energy), largest(self.comm, errors)
        )
        walls = self.level.problem.geometry.extent.truncation_error(point.u)
        truncation = walls * point.norm**2 + estimate_work_beyond(self.level, point)
        radius = self.level.problem.geometry.extent.inner_radius()
        truncation += self.level.functional.far_error(point.x)(radius)
        error = self.comm.allreduce(float(gains.sum() + of_potentials.sum()))
        error += consistency + truncation
        error += 2 * gradient_norm**2 + _VALLEY * tilt + (cuts.error if cuts else 0)
        error += _ROUNDING * max(point.norm**2, abs(point.energy))
        unit = manifold.error_unit(point)
        return Estimate(
            error, error, unit, gains, of_potentials, consistency, errors, sizes, truncation, cuts
        )

    def indicators(self, estimate: Estimate) -> Array:
        """Split the raw estimate among the owned cells, but for the truncation."""
        rest = _CONSISTENCY_SAFETY * estimate.rule_errors + estimate.gain_by_cell
        return self.gains(estimate) + rest + (estimate.cuts.by_cell if estimate.cuts else 0)

    def gains(self, estimate: Estimate) -> Array:
        cells = owned_cells(self._rich.mesh)
        by_node = self._assembler.function(np.abs(estimate.gain_by_node)).x.array
        dofs = np.hstack([part.dofs[:cells] for part in components(self._rich.space)])
        sharing = self._assembler.function(self._assembler.summed(dofs, np.ones(dofs.shape)))
        return (by_node / np.maximum(sharing.x.array, 1))[dofs].sum(axis=1)

    def _compare_rules(self, point: Point, rich_x: Array) -> tuple[Array, Array]:
        finer, change = self._finer, SameCells(self.level.problem.mesh)
        if finer is not self._functional:
            rich_x = finer.assembler.values(change.function(point.u, finer.problem.space))
        rough, fine = self.level.functional.energy_by_cell(point.x), finer.energy_by_cell(rich_x)
        return np.abs(fine - rough), np.abs(fine)

    @cached_property
    def _functional(self) -> Functional:
        return Functional(self._rich, self._assembler)

    @cached_property
    def _finer(self) -> Functional:
        problem = self.level.problem
        if self._rich.mesh is problem.mesh:
            return self._functional
        finer = problem.on(SameCells(problem.mesh), problem.degree + 1, self._extra)
        return Functional(finer, Assembler(finer))

    def _correction(self, residual: Array) -> Array:
        assembler, is_separable = self._assembler, self.level.is_matrix_free
        if self._precondition is None and is_separable:
            self._precondition = FastDiagonalisation(assembler, self._metric_action)
        elif self._precondition is None:
            inverse = invert_diagonal(assembler.diagonal(self._metric.form))
            self._precondition = partial(np.multiply, inverse)
        least = _SEPARABLE_SWEEPS * is_separable
        return sweep(
            assembler, lambda w: self._metric_action(w), self._precondition, residual, least
        )

    @cached_property
    def _metric_action(self) -> Linear:
        return self._assembler.action(self._metric.form)
