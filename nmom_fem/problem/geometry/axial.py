"""Checks that what is written for the whole domain has the symmetry that a reduced mesh assumes.

A formula or a callable is compared with itself turned about the z axis: at the mesh's nodes, or at
every distance in the whole space, and where its affine parts vanish, as at a narrow well.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from nmom_fem.errors import InputError
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import is_axisymmetric, is_whole_space, true_dimension
from nmom_fem.problem.coefficients import Sampled, read_formula, symbolic
from nmom_fem.problem.expressions import in_scalars
from nmom_fem.problem.forms import entries
from nmom_fem.problem.formula.translation import abstract_space
from nmom_fem.problem.geometry.motions import TEST_ANGLE, Rotation
from nmom_fem.problem.geometry.whole_space.chart import intersect_planes
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.runtime.parallel import Array, anywhere, best_row

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

type Sampler = Callable[[Array], Array]  # of points, (..., 3)

_SHELLS, _POINTS = np.geomspace(1e-6, 1e6, 241), 40  # distances in the whole space; and on each
_MOST_NODES, _MOST_SEEDS = 4000, 128
_ROUNDING = 1e-11  # of a point, and of a value
_HEIGHTS = (1e-3, 0.7, 30.0)  # of u, at which a potential is compared
_TURN = Rotation(np.zeros(3), np.eye(3)[2]).by(TEST_ANGLE)


def require_symmetric(problem: "Problem", name: str, value: Any, has_u: bool = False) -> None:
    """Refuse a coefficient that changes about the axis of an axisymmetric mesh. Collective."""
    if is_axisymmetric(problem.mesh) and _is_for_whole_domain(value):
        for height in _HEIGHTS if has_u else [0.0]:
            sampler, seeds = _read(problem, name, value, height)
            _require_unchanged(problem, name, sampler, _choose_points(problem, seeds))


def require_circling(problem: "Problem", potential: Sequence[Any]) -> None:
    """Refuse a vector potential that is not A_θ(r, z) e_θ. Collective."""
    name, reduction = "vector_potential", _name_reduction(problem)
    if not all(_is_for_whole_domain(part) or isinstance(part, Real) for part in potential):
        raise InputError(f"with {reduction}, {name} must be given by formulas or callables")
    samplers, seeds = zip(*(_read(problem, name, part, 0.0) for part in potential), strict=True)

    def in_cylinder(points: Array) -> Array:
        """Give A's components outward, around the axis and along it."""
        first, second, *along = (sampler(points) for sampler in samplers)
        across = (first + 1j * second) * np.exp(-1j * np.arctan2(points[..., 1], points[..., 0]))
        return np.array([across.real, across.imag, *along])

    points = _choose_points(problem, np.vstack(seeds))
    outward, around, *along = np.abs(in_cylinder(points))
    if anywhere(problem.mesh.comm, (outward + sum(along) > 1e3 * _ROUNDING * around).any()):
        raise InputError(
            f"with {reduction}, {name} must circle the z axis, as the symmetric gauge "
            "B (-y, x)/2 of a uniform field does: it may have no part outward or along the axis"
        )
    _require_unchanged(problem, name, lambda at: in_cylinder(at)[1], points)


def _is_for_whole_domain(value: Any) -> bool:
    return isinstance(value, str) or (callable(value) and not isinstance(value, Expr))


def _name_reduction(problem: "Problem") -> str:
    return "axisymmetric" if is_axisymmetric(problem.mesh) else "radial"


def _read(problem: "Problem", name: str, value: Any, height: float) -> tuple[Sampler, Array]:
    """Make a coefficient a function of points in the whole domain, and find its seeds."""
    mesh, axes = problem.mesh, true_dimension(problem.mesh)
    position = list(ufl.SpatialCoordinate(abstract_space()))[:axes]
    if isinstance(value, str):
        value = read_formula(value, mesh, name, problem.constants, entries(problem.u)[0], position)
    elif callable(value):
        stated = symbolic(value, mesh, position)
        value = Sampled(mesh, 1, value, name) if stated is None else stated
    density = Density(problem, ufl.exp(ufl.as_ufl(value)), axes=3)  # within it, all of it is a part
    expression = in_scalars(value)
    seeds = intersect_planes(density)[:_MOST_SEEDS]
    return lambda points: density.evaluate(expression, points, height), seeds


def _choose_points(problem: "Problem", seeds: Array) -> Array:
    """Give rows of points at which the values are of one size: (rows, points, 3)."""
    mesh, random = problem.mesh, np.random.default_rng(0)
    if is_whole_space(mesh):
        points = _SHELLS[:, None, None] * random.normal(size=(len(_SHELLS), _POINTS, 3))
    else:
        nodes = mesh.geometry.x[:: 1 + len(mesh.geometry.x) // _MOST_NODES]
        angles = random.uniform(0, 2 * math.pi, (len(nodes), _POINTS))
        across = [nodes[:, :1] * wave(angles) for wave in (np.cos, np.sin)]
        points = np.stack([*across, nodes[:, 1:2] + 0 * angles], axis=-1)
        (lower, upper), radii = bounds(mesh), np.hypot(seeds[:, 0], seeds[:, 1])
        on_mesh = np.column_stack([radii, seeds[:, 2], 0 * radii])
        seeds = seeds[((lower <= on_mesh) & (on_mesh <= upper)).all(axis=1)]
    nudges = np.geomspace(1e-6, 1e-2, _POINTS)[:, None] * random.normal(size=(_POINTS, 3))
    near = seeds[:, None] + np.linalg.norm(seeds, axis=1)[:, None, None] * nudges
    points = np.concatenate([points, near]) * (np.arange(3) < true_dimension(mesh))
    return points[np.hypot(points[..., 0], points[..., 1]).min(axis=1) > 0]


def _require_unchanged(problem: "Problem", name: str, sampler: Sampler, points: Array) -> None:
    with np.errstate(all="ignore"):
        here, turned = sampler(points), sampler(_TURN(points))
        # What rounding of the place does, as at a jump, and what cancellation leaves.
        shaken = sum(np.abs(sampler(points * (1 + s * _ROUNDING)) - here) for s in (1, -1))
        sizes = np.abs(np.nan_to_num(here, posinf=0, neginf=0))
        typical = np.median(sizes) if sizes.size and not is_whole_space(problem.mesh) else 0.0
        allowed = shaken + _ROUNDING * (sizes.max(axis=1, keepdims=True) + typical)
        differs = (np.abs(turned - here) > allowed) | (np.isnan(here) != np.isnan(turned))
    plainness = -np.abs(np.log(np.linalg.norm(points[differs], axis=1)))
    score, place = best_row(problem.mesh.comm, plainness, points[differs])
    if score > -np.inf:
        where = ", ".join(f"{x:.3g}" for x in place[: true_dimension(problem.mesh)])
        raise InputError(
            f"{name} is not symmetric about the z axis, as {_name_reduction(problem)} needs: it "
            f"changes along the circle through ({where})"
        )
