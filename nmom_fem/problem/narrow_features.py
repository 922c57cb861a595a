"""Whether a search on a coarse mesh sees all that the coefficients do."""

import numpy as np
from ufl.core.expr import Expr

from nmom_fem.mesh.change import NotPortableError
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import is_whole_space
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere

_SMOOTH, _ROUNDING = 1e-3, 1e-12  # a fourth difference, over the middle value and over its terms
_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)


def may_hide_well(problem: Problem, coarse: Problem) -> bool:
    """Tell whether a feature may lie between the nodes of a coarser mesh of a built-in domain."""
    mesh = problem.mesh
    forms = filter(None, (term.form(problem) for term in problem.terms))
    places = {(i.integral_type(), i.subdomain_id()) for form in forms for i in form.integrals()}
    is_plain = places == {("cell", "everywhere")} and problem.boundary_value is None
    if not is_plain or is_whole_space(mesh):
        return True
    try:
        density = Density(problem)
    except NotPortableError:
        return True
    if density.has_callables:  # which need not be defined beyond the walls
        return True
    (lower, upper), axes = bounds(mesh), mesh.geometry.dim
    spacing = (upper - lower).max() / coarse.mesh.labels.source["cells"] / 2
    points, steps = mesh.geometry.x[:, :axes], spacing / 2 * np.eye(axes)
    is_smooth = all(_is_smooth(density, c, points, s) for c in density.coefficients for s in steps)
    return anywhere(mesh.comm, not is_smooth)


def _is_smooth(density: Density, coefficient: Expr, points: Array, step: Array) -> bool:
    """Tell whether it is nearly a cubic over two steps to either side of each point."""
    with np.errstate(all="ignore"):
        values = np.array([density.evaluate(coefficient, points + k * step) for k in range(-2, 3)])
        allowed = _SMOOTH * np.abs(values[2]) + _ROUNDING * np.abs(values).sum(axis=0)
        return bool((np.abs(_FOURTH_DIFFERENCE @ values) <= allowed).all())
