"""Two ways to the l at which Hénon's ground state loses its symmetry, each on one rank."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from nmom_fem.analysis.angular import OddFunctions, centrifugal_operator
from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.levels.eigen import lowest_eigenpairs
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.mesh.domains.builtin import build, require_room_for
from nmom_fem.mesh.domains.catalogue import describe
from nmom_fem.optimize.composition import compose
from nmom_fem.optimize.loop import minimise
from nmom_fem.optimize.method_choice import Method
from nmom_fem.optimize.objective import Objective
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.problem.metrics import Metric
from nmom_fem.problem.named.equations import henon
from nmom_fem.problem.problem import Problem
from nmom_fem.solver.pipeline import find_ground_state
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.starts.given import PAPER_STARTS
from nmom_fem.studies.branch.family import ExtendedState, Family
from nmom_fem.studies.critical.reduced import WALL, reduced_mesh

_PRECISE = Stopping(tol=1e-10, max_iterations=2000)
# On a strongly graded mesh rounding may stop the gradient short of this; the error then says so.
_REDUCED = Stopping(tol=1e-9, max_iterations=200)
_USABLE_GRADIENT = 1e-6
_EIGENVALUE_ERROR = 1e-9  # that the eigensolver leaves
_LARGEST_L = 1e3
# The paper's bounds on μ for a symmetric solution.
_SYMMETRIC_BELOW = {"interval": 1e-5, "disk": 1e-4, "ball": 1e-4, "square": 1e-4}
_LOPSIDED_STARTS = PAPER_STARTS | {
    "ball": "(1 - r^2) * exp(2*x)",
    "square": "(1 - x^2) * (1 - y^2) * exp(x + y)",
}


class NotFoundError(Exception):
    """There is no answer for this p; the message says why."""


@dataclass(frozen=True)
class MeshSize:
    """The finer of the two meshes that every point is computed on; the other has half the cells."""

    domain: str
    cells: int
    degree: int

    @property
    def both_cells(self) -> tuple[int, int]:
        return math.ceil(self.cells / 2), self.cells


class ByEigenvalue:
    """Finds where the symmetric solution's leading odd eigenvalue crosses 1."""

    def __init__(self, mesh: MeshSize, stack: ExitStack) -> None:
        self._modes = [_OddMode(mesh, cells, stack) for cells in mesh.both_cells]

    def __call__(self, p: float) -> tuple[float, float]:
        """Find the critical l and its absolute error."""
        coarse, fine = (cache(mode.excess_for(p)) for mode in self._modes)
        low, high = _bracket(lambda value: coarse(value) > 0, 1 / (p - 1), 1 / (p - 1))
        first = brentq(coarse, low, high, xtol=1e-13, rtol=1e-10)
        step = 1e-3 * first + 1e-6
        slope = (coarse(first + step) - coarse(first)) / step
        better = first - fine(first) / slope
        if better > 0 and abs(better - first) > 1e-7 * first:
            better -= fine(better) / slope
        if not better > 0:
            raise NotFoundError("the critical l is too close to 0 to be resolved")
        return better, abs(better - first) + self._modes[-1].error / abs(slope)


class _OddMode:
    """The leading odd eigenvalue on one mesh, whose matrices and factors serve every p and l."""

    def __init__(self, size: MeshSize, cells: int, stack: ExitStack) -> None:
        mesh = reduced_mesh(size.domain, cells)

        def problem_at(weight_exponent: float, p: float) -> Problem:
            return henon(mesh, p, weight_exponent, degree=size.degree, dirichlet=[WALL])

        spans = (0.0, _LARGEST_L), (1.0, math.inf)
        family = Family(problem_at, spans, SolverChoice(), metric=Metric)
        self._family = stack.enter_context(family)
        family.anchor_at(family.problem(0.5, 2.5))
        stiffness = family.anchor.problem.geometry.coordinates.hidden_dimensions
        with closing(centrifugal_operator(family.anchor, family.anchor.assembler.ones())) as across:
            self._odd = stack.enter_context(closing(OddFunctions(family.anchor, across, stiffness)))
        self.error = math.inf  # of the latest eigenvalue

    def excess_for(self, p: float) -> Callable[[float], float]:
        """Make l ↦ m - 1. Warm starts stay within one p, so the order of points does not matter."""
        assembler = self._family.anchor.assembler
        points = assembler.nodes[0]
        self._x = assembler.constrained(np.prod(1 - points**2, axis=1))
        self._mode = self._x * points[:, 0] * self._odd.is_free
        return lambda value: self._eigenvalue(p, value) - 1

    def _eigenvalue(self, p: float, weight_exponent: float) -> float:
        level = self._family.at(ExtendedState(self._x, weight_exponent, p)).level
        objective = Objective(nehari_manifold(level))
        start = objective.manifold.point(self._x)
        outcome = start and minimise(objective, start, compose(Method(), objective), _REDUCED)
        if not (outcome and outcome.gradient_norm < _USABLE_GRADIENT * outcome.point.norm):
            raise NotFoundError(f"the symmetric solution was not found at l = {weight_exponent:g}")
        self._x = outcome.point.x
        self.error = _EIGENVALUE_ERROR + p * outcome.gradient_norm / outcome.point.norm
        with level.functional.hessian(self._x) as hessian:
            pencil = self._odd.pencil(level, [hessian])
            pairs = lowest_eigenpairs(pencil, 1, lambda _: 1e-6, [self._mode], 0)
        if not pairs.values:
            raise NotFoundError(f"the eigensolver did not converge at l = {weight_exponent:g}")
        self._mode = pairs.vectors[0]
        return 1 - pairs.values[0]


class ByBisection:
    """The paper's way: solve on the whole domain from a lopsided start, and bisect on μ."""

    def __init__(self, mesh: MeshSize, resolution: float) -> None:
        self._mesh, self._resolution = mesh, resolution
        sources = [describe(mesh.domain, cells) for cells in mesh.both_cells]
        require_room_for(MPI.COMM_SELF, sources[-1], mesh.degree)
        self._meshes = [build(MPI.COMM_SELF, source, max(2, mesh.degree)) for source in sources]

    def __call__(self, p: float) -> tuple[float, float]:
        coarse, fine = (cache(self._test(p, which)) for which in (0, 1))
        first, _ = self._bisect(coarse, *_bracket(coarse, 0.0, 1 / (p - 1)))
        better, width = self._bisect(fine, *_bracket(fine, first, 4 * self._resolution * first))
        return better, width + abs(better - first)

    def _test(self, p: float, which: int) -> Callable[[float], bool]:
        domain = self._mesh.domain
        settings = Settings(stopping=_PRECISE, initial=_LOPSIDED_STARTS[domain], verify=False)

        def is_broken(value: float) -> bool:
            problem = henon(self._meshes[which], p, value, degree=self._mesh.degree)
            result = find_ground_state(problem, settings)
            if not result.converged or result.asymmetry is None:
                raise NotFoundError(f"the solve at l = {value:g} ended as {result.status}")
            return result.asymmetry >= _SYMMETRIC_BELOW[domain]

        return is_broken

    def _bisect(
        self, is_broken: Callable[[float], bool], low: float, high: float
    ) -> tuple[float, float]:
        while high - low > self._resolution * high:
            middle = (low + high) / 2
            low, high = (low, middle) if is_broken(middle) else (middle, high)
        return (low + high) / 2, high - low


def _bracket(is_broken: Callable[[float], bool], guess: float, step: float) -> tuple[float, float]:
    """Find neighbouring values of l, the first symmetric and the second not."""
    low = high = guess
    while is_broken(low):
        if low == 0:
            raise NotFoundError("the symmetry is broken at l = 0 already: the mesh is too coarse")
        low, high, step = max(0.0, low - step), low, 2 * step
    while not is_broken(high):
        if high > _LARGEST_L:
            raise NotFoundError(f"the symmetry is not broken below l = {_LARGEST_L:g}")
        low, high, step = high, high + step, 1.5 * step
    return low, high
