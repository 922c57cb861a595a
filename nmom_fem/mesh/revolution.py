"""A mesh of the half-plane x ≥ 0 that stands for the solid which it sweeps about its y axis."""

from dataclasses import replace

from dolfinx.mesh import Mesh

from nmom_fem.errors import InputError
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.tagged import TaggedMesh, has_negative_radii, is_axisymmetric, tagged


def revolved(mesh: Mesh) -> TaggedMesh:
    """The solid that a mesh of the half-plane x ≥ 0 sweeps, for axisymmetric functions.

    mesh: Any in two dimensions. Its x is the distance from the axis, and its y is the solid's z.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"the mesh must be a dolfinx Mesh, not {type(mesh).__name__}")
    if is_axisymmetric(mesh := tagged(mesh)):
        return mesh
    if not mesh.geometry.dim == mesh.topology.dim == 2:
        raise InputError(
            "axisymmetric needs a flat mesh in the plane of x and y, with the distance from the "
            f"axis as x; this one has {mesh.topology.dim}D cells in {mesh.geometry.dim}D"
        )
    if has_negative_radii(mesh):
        raise InputError(
            "axisymmetric needs a mesh of the half-plane x ≥ 0, and this one reaches x = "
            f"{bounds(mesh)[0][0]:.4g}"
        )
    mesh.notice_moved_nodes()
    labels = replace(mesh.labels, source=mesh.labels.source | {"axisymmetric": True})
    return TaggedMesh(mesh, labels, mesh.facet_groups, mesh.cell_tags)
