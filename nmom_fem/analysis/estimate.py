"""The error of the energy against the continuous problem.

The solution is put into a richer discretisation: one degree higher, with a closer wall and more
quadrature points. Its energy there shows the errors of geometry and quadrature. Its residual r
there shows what the higher degree would gain, about ½ r·A⁻¹r.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from nmom_fem.analysis.jumps import Cuts, cuts
from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.functional import Functional
from nmom_fem.manifolds.protocol import Point
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.change import SameCells
from nmom_fem.mesh.domains.builtin import following_wall
from nmom_fem.mesh.tagged import global_cells, owned_cells
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, dot

# One degree more shows only a part of the error at a singularity: a half at a re-entrant corner.
_GAIN_SAFETY, _CONSISTENCY_SAFETY = 3.0, 2.5
# Where g is singular, as |x|^l is, only a much finer rule shows the error of quadrature.
_EXTRA_QUADRATURE = {1: 16, 2: 8, 3: 2}  # by dimension
_MANY_CELLS = 100_000  # beyond which two more degrees must do
_ROUNDING = 1e-14
_MOST_SWEEPS = 12
_SWEEP_BUDGET = 2e7  # in entries of cell matrices


@dataclass(frozen=True)
class Estimate:
    relative: float
    gain_by_node: Array  # in the richer space, relative to the energy
    cuts: Cuts | None


class Estimator:
    """Raises NotPortableError if the problem cannot be restated at a higher degree."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.comm = problem, problem.mesh.comm
        self._change = SameCells(following_wall(problem.mesh, problem.degree + 1))
        is_large = global_cells(problem.mesh) > _MANY_CELLS
        self._extra = 2 if is_large else _EXTRA_QUADRATURE[problem.mesh.topology.dim]
        self._rich = problem.on(self._change, problem.degree + 1, self._extra)
        self._assembler = Assembler(self._rich)
        self._functional = Functional(self._assembler)

    def __call__(self, point: Point, gradient_norm: float) -> Estimate:
        x = self._assembler.values(self._change.function(point.u, self._rich.space))
        energy, residual = self._functional.energy_and_residual(x)
        jumps = cuts(self._rich)
        gains = _GAIN_SAFETY / 2 * residual * self._correction(residual) / abs(point.energy)
        gain = self.comm.allreduce(float(gains.sum()))
        rest = _CONSISTENCY_SAFETY * abs(energy - point.energy) + 2 * gradient_norm**2
        rest += _ROUNDING * point.norm**2 + (jumps.error if jumps else 0)
        return Estimate(gain + rest / abs(point.energy), gains, jumps)

    def indicators(self, point: Point, estimate: Estimate) -> Array:
        """Each owned cell's share of the estimate, except for that of the wall."""
        cells = owned_cells(self.problem.mesh)
        by_node = self._assembler.function(np.abs(estimate.gain_by_node)).x.array
        dofs = np.hstack([part.dofs[:cells] for part in components(self._rich.space)])
        sharing = self._assembler.function(self._assembler.summed(dofs, np.ones(dofs.shape)))
        gains = (by_node / np.maximum(sharing.x.array, 1))[dofs].sum(axis=1)
        rest = _CONSISTENCY_SAFETY * self._quadrature_errors(point)
        return gains + (rest + (estimate.cuts.by_cell if estimate.cuts else 0)) / abs(point.energy)

    def _correction(self, residual: Array) -> Array:
        """A⁻¹r by a few steps of Jacobi CG; r has no smooth part, so few are enough."""
        correction, residual = np.zeros_like(residual), residual.copy()
        search = self._inverse_diagonal * residual
        square, gained = dot(self.comm, residual, search), 0.0
        work = global_cells(self._rich.mesh) * self._rich.space.element.space_dimension**2
        sweeps = min(math.floor(_SWEEP_BUDGET / work), _MOST_SWEEPS)
        for _ in range(sweeps if square > 0 else 0):
            self._assembler.set(search)
            image = self._assembler.vector(self._action)
            length = square / dot(self.comm, search, image)
            correction += length * search
            gained += length * square
            if length * square < 0.02 * gained:
                break
            residual -= length * image
            scaled = self._inverse_diagonal * residual
            new_square = dot(self.comm, residual, scaled)
            if not new_square > 0:
                break
            search, square = scaled + (new_square / square) * search, new_square
        return correction if sweeps else search

    @cached_property
    def _inverse_diagonal(self) -> Array:
        diagonal = self._assembler.diagonal(self._rich.inner_form())
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    @cached_property
    def _action(self) -> fem.Form:
        return compile_form(ufl.action(self._rich.inner_form(), self._rich.u))

    def _quadrature_errors(self, point: Point) -> Array:
        mesh, problem = self.problem.mesh, self.problem
        finer = problem.on(SameCells(mesh), problem.degree, self._extra + 2)
        cells = fem.functionspace(mesh, ("DG", 0))
        energies = []
        for version in (problem, finer):
            version.u.x.array[:] = SameCells(mesh).function(point.u, version.space).x.array
            integrals = [
                integral.reconstruct(integrand=integral.integrand() * ufl.TestFunction(cells))
                for integral in version.energy_form().integrals()
            ]
            energies.append(fem.assemble_vector(compile_form(ufl.Form(integrals))).array)
        return np.abs(energies[1] - energies[0])[cells.dofmap.list[: owned_cells(mesh), 0]]
