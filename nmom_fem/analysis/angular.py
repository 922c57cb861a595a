"""The stability of a solution against the perturbations that its mesh hides."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from nmom_fem.analysis.morse import Spectrum, classify_modes, residual_tolerance
from nmom_fem.analysis.symmetry.orbits import nodal_gradients
from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.discrete.assembly import Operator
from nmom_fem.discrete.riesz import RieszMap, SolverChoice, use_own_factor
from nmom_fem.levels.eigen import Pencil, eigenpairs_until
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array, Linear

_STIFF = 0.9  # an eigenvalue at which the mode hardly feels the solution


def add_angular_modes(
    symmetries: Symmetries,
    manifold: Manifold,
    point: Point,
    spectrum: Spectrum,
    reach: float = 0.01,
    is_precise: bool = False,
) -> Spectrum | None:
    """Add every angular mode below `reach`, as often as it occurs; None if that fails."""
    level, modes = manifold.level, list(spectrum.modes)
    coordinates, tolerance = (
        level.problem.geometry.coordinates,
        residual_tolerance(level, is_precise),
    )
    if not any(coordinates.angular_modes()):
        return spectrum
    lowest, responses = np.inf, level.functional.responses(point.x)
    with (
        closing(centrifugal_operator(level, point.x)) as across,
        manifold.hessian(point) as hessian,
    ):

        def frozen(w: Array) -> Array:
            return hessian(w) - sum(response(w) for response in responses)

        for angular in coordinates.angular_modes():
            parts = [frozen, *level.functional.responses(point.x, angular.stiffness)]
            with closing(OddFunctions(level, across, angular.stiffness)) as odd:
                pairs = eigenpairs_until(
                    odd.pencil(level, parts), lambda found: found.values[-1] > reach, 2, tolerance
                )
            if not pairs.values:
                return None
            may_slide = angular.holds_translations and symmetries.has_hidden_translations
            orbit = [nodal_gradients(level, manifold.offset(point))[:, 0]] if may_slide else []
            found = classify_modes(level, pairs, orbit, spectrum.null_tolerance)
            modes += [replace(mode, vector=None) for mode in found] * angular.multiplicity
            # Every higher mode is stiffer; but a repulsion fades with the order, and may win first.
            if pairs.values[0] > reach and (
                not responses or pairs.values[0] >= min(lowest, _STIFF)
            ):
                break
            lowest = pairs.values[0]
    return replace(spectrum, modes=sorted(modes, key=lambda mode: mode.value))


class OddFunctions:
    """Functions that vanish at x = 0, with `stiffness` times the centrifugal term in their metric.

    Its factor serves every level that shares the metric. Close it.
    """

    def __init__(self, level: Level, across: Operator, stiffness: int) -> None:
        self.is_free = level.assembler.nodes[0][:, 0] > 1e-300
        matrix = level.riesz.inner.matrix.copy()
        matrix.axpy(stiffness, across.matrix, PETSc.Mat.Structure.DIFFERENT)
        origin = np.flatnonzero(~self.is_free) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(origin.astype(PETSc.IntType), 1.0)
        self.riesz = RieszMap(matrix, use_own_factor, SolverChoice())

    def pencil(self, level: Level, hessian: list[Linear]) -> Pencil:
        """Pose the eigenproblem of a Hessian, given in parts that lack the centrifugal term."""
        is_free, riesz = self.is_free, self.riesz
        return Pencil(
            level,
            lambda w: (
                is_free * (sum(part(w) for part in hessian) - level.riesz.inner(w)) + riesz.inner(w)
            ),
            riesz.inner,
            lambda r: riesz.precondition(is_free * r),
        )

    def close(self) -> None:
        self.riesz.close()


def centrifugal_operator(level: Level, x: Array) -> Operator:
    """Assemble what an angular mode adds for each unit of its stiffness. Close it."""
    return Operator(level.assembler.matrix(level.functional.frozen(x).centrifugal_form(), 0.0))
