"""A potential beyond the box: its energy there as a Robin term, and the error of that.

The term is exact for a monopole at the box's centre, and on radii for every angular mode. Another
multipole Q of order l is reflected, which changes ∫ρφ by at most Q²/(4π R^(2l+1)).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nmom_fem.discrete.assembly import NEARLY_ZERO
from nmom_fem.discrete.discretisation import Discretisation
from nmom_fem.discrete.spaces import nodes
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import TaggedMesh, is_axisymmetric, radial_dimension, true_dimension
from nmom_fem.problem.geometry.coordinates import coordinates_of
from nmom_fem.runtime.forms.jit import compile_form
from nmom_fem.runtime.parallel import Array, total

_HIGHEST_MULTIPOLE = 4
# The share of the leading multipole that a box reflects, where a sphere would reflect none.
_CORNERS = {0: 0.0, 1: 0.15}


def inner_radius(mesh: TaggedMesh) -> float:
    """Measure the largest ball about the box's centre that it holds."""
    return float(coordinates_of(mesh).widths().min() / 2)


def robin_form(on: Discretisation, screening: float, order: int, stiffness: int) -> ufl.Form:
    """State the energy beyond the walls of a multipole of some order, or of an angular mode."""
    mesh, dimension = on.mesh, true_dimension(on.mesh)
    if radial_dimension(mesh):
        rate: Expr = fem.Constant(
            mesh, _radial_rate(dimension, inner_radius(mesh), screening, stiffness)
        )
    else:
        slant, radius = _slant_and_radius(mesh)
        decay = fem.Constant(mesh, max(order, stiffness**0.5) + (dimension - 1) / 2) / radius
        rate = slant * (fem.Constant(mesh, screening) + decay)
    return rate * on.trial * on.test * ufl.ds(domain=mesh, degree=on.quadrature_degree)


def robin_error(
    on: Discretisation, load: Array, potential: fem.Function, screening: float, order: int
) -> Callable[[float], float]:
    """Estimate the error of ∫ρφ, as a function of the box's inner radius. Collective."""
    mesh, now = on.mesh, inner_radius(on.mesh)
    if mesh.topology.dim == 1:
        return lambda _: 0.0
    bounds_by_radius = []
    if screening:
        slant, radius = _slant_and_radius(mesh)
        form = slant / radius * potential**2 * ufl.ds(domain=mesh, degree=on.quadrature_degree)
        whole = mesh.comm.allreduce(
            fem.assemble_scalar(compile_form(coordinates_of(mesh).weighted(form)))
        )
        bounds_by_radius.append(lambda r: whole * math.exp(min(2 * screening * (now - r), 99)))
    if true_dimension(mesh) == 3:
        orders = np.arange(order, order + _HIGHEST_MULTIPOLE + 1)
        squares = np.array([_squared_multipole(on, load, each) for each in orders.tolist()])
        squares[0] *= _CORNERS[order]
        bounds_by_radius.append(lambda r: squares @ r ** (-2.0 * orders - 1) / (4 * math.pi))
    return lambda radius: float(min(bound(radius) for bound in bounds_by_radius))


def _radial_rate(dimension: int, radius: float, screening: float, stiffness: int) -> float:
    """Find -φ′/φ for the decaying solution of an angular mode."""
    half = dimension / 2 - 1
    index, argument = math.sqrt(stiffness + half**2), screening * radius
    ratio = (
        scipy.special.kve(index - 1, argument) / scipy.special.kve(index, argument)
        if argument
        else 0
    )
    return (half + index) / radius + screening * float(np.nan_to_num(ratio, nan=argument > 1))


def _find_centre(mesh: TaggedMesh) -> Array:
    return np.add(*bounds(mesh)) / 2 * [not is_axisymmetric(mesh), 1, 1]


def _slant_and_radius(mesh: TaggedMesh) -> tuple[Expr, Expr]:
    """Write the cosine between the wall's normal and the ray from the centre, and its length."""
    centre = fem.Constant(mesh, _find_centre(mesh)[: mesh.geometry.dim])
    arm = ufl.SpatialCoordinate(mesh) - centre
    radius = ufl.max_value(ufl.sqrt(ufl.dot(arm, arm)), NEARLY_ZERO)  # the axis is a side too
    return ufl.dot(arm, ufl.FacetNormal(mesh)) / radius, radius


def _squared_multipole(on: Discretisation, load: Array, order: int) -> float:
    """Find ∫∫ ρ ρ′ (r r′)^l P_l(cos γ) about the centre, by the addition theorem."""
    arms, is_round = nodes(on.space)[0] - _find_centre(on.mesh), is_axisymmetric(on.mesh)
    arms = arms[:, [0, 2, 1]] if is_round else arms
    radii, azimuths = np.linalg.norm(arms, axis=1), np.arctan2(arms[:, 1], arms[:, 0])
    cosines, square = arms[:, 2] / np.maximum(radii, 1e-300), 0.0
    for m in [0] if is_round else range(order + 1):
        harmonic = radii**order * scipy.special.lpmv(m, order, cosines) * np.exp(1j * m * azimuths)
        (moment,) = total(on.mesh.comm, np.array([harmonic @ load]))
        square += (1 + (m > 0)) / math.perm(order + m, 2 * m) * abs(moment) ** 2
    return square
