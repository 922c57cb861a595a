"""Checks on the forms that users write, so that what is solved is what they wrote."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Grad, MaxValue, Power, Zero
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from nmom_fem.errors import InputError
from nmom_fem.mesh.tagged import TaggedMesh, boundary_facets
from nmom_fem.runtime.parallel import anywhere

type FormOrIntegrand = Expr | ufl.Form

_MEASURES = {"cell": "dx", "exterior_facet": "ds"}


def check_form(name: str, term: Any, rank: int, mesh: TaggedMesh) -> ufl.Form:
    """Make a form of the term, and check that every integral has a place to run over."""
    if isinstance(term, Expr) and not term.ufl_shape:
        term = term * ufl.dx(domain=mesh)
    if not isinstance(term, ufl.Form) or term.empty() or len(term.arguments()) != rank:
        kind = "scalar" if rank == 0 else "bilinear"
        raise InputError(f"{name} must return a {kind} UFL form or integrand")
    for kind in {integral.integral_type() for integral in term.integrals()} - set(_MEASURES):
        measure = "dS" if kind == "interior_facet" else kind
        raise InputError(f"{name} has a {measure} integral; only dx and ds are supported")
    if any(domain != mesh.ufl_domain() for domain in term.ufl_domains()):
        raise InputError(f"{name} is integrated over another mesh than that of V")
    return ufl.Form([each for kind in _MEASURES for each in _with_tags(name, term, kind, mesh)])


def _with_tags(name: str, form: ufl.Form, kind: str, mesh: TaggedMesh) -> list[ufl.Integral]:
    """Give the integrals their tags, the mesh's by default; DOLFINx would drop a stray one."""
    integrals = form.integrals_by_type(kind)
    ids = [integral.subdomain_id() for integral in integrals]
    wanted = {tag for each in ids for tag in np.ravel(each) if isinstance(tag, Integral)}
    if not wanted:
        return list(integrals)
    given = {id(data): data for each in integrals if (data := each.subdomain_data()) is not None}
    if len(given) > 1:
        raise InputError(f"{name} has {_MEASURES[kind]} integrals with different subdomain_data")
    data = next(iter(given.values()), mesh.cell_tags if kind == "cell" else mesh.facet_tags)
    present = _tags_in(data, kind, mesh)
    for tag in sorted(wanted):
        where = f"{name} integrates over {_MEASURES[kind]}({tag})"
        if data is None:
            raise InputError(f"{where}, but the measure has no subdomain_data, nor the mesh tags")
        if tag not in present:
            parts = "cell" if kind == "cell" else "boundary facet"
            raise InputError(f"{where}, but no {parts} has that tag; the tags are {present}")
        if data is mesh.facet_tags and _is_overlapped(mesh, data, int(tag)):
            raise InputError(f"{where}, which overlaps another boundary; give it tags of its own")
    return [integral.reconstruct(subdomain_data=data) for integral in integrals]


def _tags_in(data: Any, kind: str, mesh: TaggedMesh) -> list[int]:
    if not isinstance(data, MeshTags):
        local = [tag for tag, entities in data or [] if len(entities)]
    elif data.dim != mesh.topology.dim - (kind != "cell"):
        raise InputError(f"the subdomain_data of {_MEASURES[kind]} has dimension {data.dim}")
    else:
        counts = kind == "cell" or np.isin(data.indices, boundary_facets(mesh))
        local = np.unique(data.values[counts]).tolist()
    return sorted(set().union(*mesh.comm.allgather(local)))


def _is_overlapped(mesh: TaggedMesh, tags: MeshTags, tag: int) -> bool:
    return anywhere(mesh.comm, len(tags.find(tag)) != len(mesh.facet_groups[tag]))


def trace_energy(
    energy: Callable[[Expr], FormOrIntegrand],
    u: fem.Function,
    mesh: TaggedMesh,
    name: str = "energy(u)",
) -> ufl.Form:
    """Call `energy` for two values of u; a form that differs has read numbers from it."""
    seen = []
    for height in (0.7, 1.3):
        u.x.array[:] = height * np.linspace(0.5, 1, len(u.x.array))
        u.x.scatter_forward()
        form = check_form(name, energy(u), 0, mesh)
        data = [constant.value.copy() for constant in form.constants()]
        data += [f.x.array.copy() for f in form.coefficients() if f is not u]
        seen.append((form.signature(), data))
    u.x.array[:] = 0
    (first, before), (second, after) = seen
    is_same = first == second and all(
        np.array_equal(old, new, equal_nan=True) for old, new in zip(before, after, strict=True)
    )
    if anywhere(mesh.comm, not is_same):
        raise InputError(
            f"{name} computes numbers from u, as by assembling an integral or interpolating, and "
            "those would stay frozen. Give a nonlocal term such as Kirchhoff's in a Problem's "
            "terms, by nm.terms.of_integrals or nm.terms.coulomb"
        )
    if u not in form.coefficients():
        raise InputError(f"{name} does not depend on u")
    _refuse_second_derivatives(form, u)
    return form


def _refuse_second_derivatives(form: ufl.Form, u: fem.Function) -> None:
    for integral in expand_derivatives(form).integrals():
        for node in unique_pre_traversal(integral.integrand()):
            is_second = isinstance(node, Grad) and isinstance(node.ufl_operands[0], Grad)
            if is_second and u in extract_coefficients(node):
                raise InputError(
                    "energy(u) has second derivatives of u, which continuous Lagrange elements "
                    "lack: their kinks would cost nothing. Fourth-order problems cannot be posed"
                )


def is_local(term: Expr, u: fem.Function) -> bool:
    """Tell whether the expression takes no derivative of u."""
    nodes = unique_pre_traversal(expand_derivatives(term))
    return not any(isinstance(node, Grad) and u in extract_coefficients(node) for node in nodes)


def guard_powers(term: FormOrIntegrand) -> FormOrIntegrand:
    """Write max(u, 0)^q so that its derivatives are 0, not 0 × ∞, where u is negative."""

    def guard(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Power) and isinstance(operands[0], MaxValue):
            kept = [each for each in operands[0].ufl_operands if not isinstance(each, Zero)]
            if len(kept) == 1:
                return ufl.conditional(kept[0] > 0, kept[0] ** operands[1], 0.0)
        return node if operands == node.ufl_operands else node._ufl_expr_reconstruct_(*operands)

    return map_integrands(lambda integrand: map_expr_dag(guard, integrand), term)


def scaled(form: ufl.Form, factor: Expr) -> ufl.Form:
    """Multiply every integrand by `factor`."""
    return ufl.Form([each.reconstruct(factor * each.integrand()) for each in form.integrals()])


def summed(parts: Iterable[Any]) -> Any:
    """Add up the forms or expressions that are not None; None if there are none."""
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


def entries(value: Expr) -> list[Expr]:
    """List the components of a scalar, a vector or a tensor."""
    return [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]


def inner_within(group: range, first: Expr, second: Expr) -> Expr:
    """Write the inner product of some components alone."""
    pairs = list(zip(entries(first), entries(second), strict=True))
    if len(group) == len(pairs):
        return ufl.inner(first, second)
    return sum(pairs[k][0] * pairs[k][1] for k in group)


def squared_modulus(u: Expr) -> Expr:
    return sum(part * part for part in entries(u))


def modulus(u: Expr) -> Expr:
    return ufl.sqrt(squared_modulus(u)) if u.ufl_shape else abs(u)
