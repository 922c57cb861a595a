"""A function reduced to what a picture can show. Collective; only rank 0 gets the samples."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from dolfinx import fem

from nmom_fem.discrete.extrema import extrema
from nmom_fem.discrete.spaces import nodes, owned_size, scalar_space
from nmom_fem.mesh.cellwise import components, physical_points
from nmom_fem.mesh.measures import bounds
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import batches
from nmom_fem.mesh.subcells import triangle_pieces
from nmom_fem.mesh.tagged import (
    ON_AXIS,
    global_cells,
    is_axisymmetric,
    is_whole_space,
    owned_cells,
    radial_dimension,
)
from nmom_fem.plots import outline
from nmom_fem.problem.fields import Field
from nmom_fem.problem.vortices import find_density
from nmom_fem.runtime.parallel import Array, largest

_TICKS = {1: 1500, 2: 180, 3: 100}  # along each axis, by the dimension of the mesh
_VISIBLE = 3e-3  # of the height
_NOISE = 1e-6  # of the largest component
_SHELL_PIECES = 25_000
_SHELL_VOXELS = {1: 1000.37, 2: 90.37}  # across the picture


@dataclass(frozen=True)
class Curve:
    x: Array
    values: Array  # NaN in the gaps of the domain
    axis: str = "x"


@dataclass(frozen=True)
class Section:
    """A plane domain, or a cut through a solid."""

    axes: str  # the names of the two coordinates
    caption: str
    ticks: tuple[Array, Array]
    values: Array  # on the grid of ticks, continued beyond the outline
    outline: list[Array]
    is_inside: np.ndarray

    @property
    def samples(self) -> Array:
        return self.values[self.is_inside & np.isfinite(self.values)]


@dataclass(frozen=True)
class Shell:
    """A surface or a curve in space."""

    simplices: Array  # (n, vertices, 3)
    values: Array  # one for each simplex
    is_flat: bool = False  # a graph in the plane


type View = Curve | Section | Shell


def sample_views(
    u: fem.Function, every_cut: bool = True, guide: fem.Function | None = None
) -> list[list[View]]:
    """Sample each component's view, or a solid's cuts through its peak; none off rank 0.

    All take their peak from `guide`, if that is given.
    """
    mesh, fields = u.function_space.mesh, _scalar_fields(u)
    box = _bounding_box(u)
    found: list[list[View]]
    if mesh.topology.dim < mesh.geometry.dim:
        found = [[_shell(field, box)] for field in fields]
    elif mesh.topology.dim == 1:
        found = [[_curve(field, box, _focus(guide or field, box)[0])] for field in fields]
    elif is_axisymmetric(mesh):
        found = [
            _cut_solid(field, box, _focus(guide or field, box))[: 1 + every_cut] for field in fields
        ]
    else:
        normals = (2, 1, 0) if every_cut and mesh.topology.dim == 3 else (2,)
        found = [[*_sections(field, box, normals, _focus(guide or field, box))] for field in fields]
    return found if mesh.comm.rank == 0 else []


def sample_fields(u: fem.Function, field: Field, every_cut: bool = True) -> dict[str, list[View]]:
    """Sample the views of each panel that the field draws, by name."""
    profile, panels = field.profile(u), dict[str, list[View]]()
    for cut in zip(*sample_views(u, every_cut, None if profile is u else profile), strict=True):
        drawn = field.drawn(_without_noise([part.values for part in cut]))
        for (name, values), view in zip(drawn.items(), cut, strict=True):
            panels.setdefault(name, []).append(replace(view, values=values))
    return panels


def _without_noise(parts: list[Array]) -> list[Array]:
    """Draw as 0 a component that is only what the iteration left of it."""
    heights = [np.nanmax(np.abs(part), initial=0) for part in parts]
    return [0 * p if h < _NOISE * max(heights) else p for p, h in zip(parts, heights, strict=True)]


def sample_summary(u: fem.Function, field: Field) -> dict[str, View]:
    """Sample what fits one panel: any number of curves, or else one field."""
    name, mesh = "", u.function_space.mesh
    if u.function_space.num_sub_spaces and (mesh.geometry.dim > 1 or field.is_complex):
        name, u = field.density_name, find_density(u)
    return {name or own: view for own, (view,) in sample_fields(u, Field(), False).items()}


def _scalar_fields(u: fem.Function) -> list[fem.Function]:
    if u.function_space.num_sub_spaces == 0:
        return [u]
    fields = []
    for part in components(u.function_space):
        space = scalar_space(
            u.function_space.mesh, part.element.degree, part.element.lagrange_variant
        )
        fields.append(fem.Function(space))
        fields[-1].x.array[space.dofmap.list] = u.x.array[part.dofs]
    return fields


def _bounding_box(u: fem.Function) -> Array:
    """Find the box around the mesh; on a whole space, around what there is to see."""
    mesh = u.function_space.mesh
    box = np.array(bounds(mesh))
    if is_whole_space(mesh):
        sizes = np.abs(u.x.array[: owned_size(u.function_space)])
        seen = nodes(u.function_space)[0][sizes >= _VISIBLE * largest(mesh.comm, sizes)]
        upper, lower = (np.array([largest(mesh.comm, x) for x in s * seen.T]) for s in (1, -1))
        if (margin := 0.05 * (upper + lower)).max() > 0:
            box = np.clip(box, -lower - margin, upper + margin)
    return box


def _focus(u: fem.Function, box: Array) -> Array:
    """Find where |u| is largest."""
    found = extrema(u)
    if -found.min_value > 1.001 * found.max_value:
        negative = u.copy()
        negative.x.array[:] *= -1
        found = extrema(negative)
    peak = np.pad(found.peak, (0, 3 - len(found.peak)))
    return np.where(np.isfinite(peak), peak, box.mean(axis=0))


def _ticks(low: float, high: float, focus: float, count: int) -> Array:
    """Even ticks, and ever finer ones toward the focus, so that a narrow spike is resolved."""
    near = (high - low) / count * np.geomspace(0.02, 8, 14)
    ticks = np.concatenate([np.linspace(low, high, count), focus - near, [focus], focus + near])
    return np.unique(np.clip(ticks, low, high))


def _curve(u: fem.Function, box: Array, focus: float) -> Curve:
    mesh, (low, high) = u.function_space.mesh, box[:, 0]
    x = _ticks(low, high, focus, _TICKS[1])[: None if mesh.comm.rank == 0 else 0]
    values, distances = Locator(mesh).evaluate(u, np.outer(x, [1.0, 0.0, 0.0]))
    values[distances > 1e-9 * (high - low)] = np.nan
    return Curve(x, values[:, 0], "r" if radial_dimension(mesh) else "x")


def _sections(u: fem.Function, box: Array, normals: tuple[int, ...], focus: Array) -> list[Section]:
    mesh = u.function_space.mesh
    locator, boundary = Locator(mesh), outline.boundary_simplices(mesh)
    sections = []
    for normal in normals:
        plane = [axis for axis in range(3) if axis != normal]
        segments, level, caption = boundary, 0.0, ""
        if mesh.topology.dim == 3:
            level, caption = _cutting_level(box, focus, normal)
            segments = outline.cut(boundary, normal, level)
        lines = outline.loops(mesh, segments[..., plane], box[:, plane])
        if mesh.comm.rank != 0:
            locator.evaluate_inside(u, np.empty((0, 3)))
            continue
        # Curved sides can bulge beyond the nodes.
        spans = np.vstack([box[:, plane], *([] if is_whole_space(mesh) else lines)]).T
        first, second = (
            _ticks(span.min(), span.max(), focus[axis], _TICKS[mesh.topology.dim])
            for axis, span in zip(plane, spans, strict=True)
        )
        points = np.full((len(first), len(second), 3), level)
        points[..., plane[0]], points[..., plane[1]] = first[:, None], second
        values = locator.evaluate_inside(u, points.reshape(-1, 3)).reshape(points.shape[:2])
        names = "xyz".replace("xyz"[normal], "")
        inside = np.isfinite(values)
        sections.append(
            Section(names, caption, (first, second), _continue_outward(values), lines, inside)
        )
    return sections


def _cut_solid(u: fem.Function, box: Array, focus: Array) -> list[View]:
    """Cut the solid that a half-plane sweeps: along its axis, and across it through the focus."""
    mesh, radius, is_root = u.function_space.mesh, box[1, 0], u.function_space.mesh.comm.rank == 0
    half = outline.boundary_simplices(mesh)[..., :2]
    half[..., 0] *= np.abs(half[..., 0]) > ON_AXIS * radius
    half, frame = half[half[..., 0].any(axis=1)], np.column_stack([[-radius, radius], box[:, 1]])
    lines = outline.loops(mesh, np.concatenate([half, half[:, ::-1] * [-1, 1]]), frame)
    level, caption = _cutting_level(box[:, [0, 2, 1]], focus[[0, 2, 1]], 2)
    across = _ticks(0, radius, focus[0], _TICKS[2] // 2)
    across, up = np.union1d(-across, across), _ticks(box[0, 1], box[1, 1], focus[1], _TICKS[2])
    cuts = {
        "xz": ("y = 0", up, np.broadcast_arrays(np.abs(across)[:, None], up, 0.0), lines),
        "xy": (
            caption,
            across,
            np.broadcast_arrays(np.hypot.outer(across, across), level, 0.0),
            outline.circles(lines, level),
        ),
    }
    locator, sections = Locator(mesh), list[View]()
    for names, (title, ticks, points, edge) in cuts.items():
        values = locator.evaluate_inside(
            u, np.stack(points, -1).reshape(-1, 3)[: None if is_root else 0]
        )
        if is_root:
            values = values.reshape(len(across), len(ticks))
            inside = np.isfinite(values)
            sections.append(
                Section(names, title, (across, ticks), _continue_outward(values), edge, inside)
            )
    return sections


def _cutting_level(box: Array, focus: Array, axis: int) -> tuple[float, str]:
    """Just beside the focus, so that the cut runs along no face of the mesh; and its caption."""
    low, high = box[:, axis]
    inward = 1.37e-6 * (high - low) * (1 if focus[axis] < 0.49 * low + 0.51 * high else -1)
    shown = round(focus[axis], 3 - int(np.floor(np.log10(high - low)))) + 0.0
    return focus[axis] + inward, f"{'xyz'[axis]} = {shown:g}".replace("= -", "= −")


def _continue_outward(values: Array) -> Array:
    """Fill the gaps by reflection in the nearest sample, so that contours cross the outline."""
    gaps = ~np.isfinite(values)
    if gaps.all() or not gaps.any():
        return values
    nearest = scipy.ndimage.distance_transform_edt(
        gaps, return_distances=False, return_indices=True
    )
    last = np.reshape(gaps.shape, (2, 1, 1)) - 1
    filled = values[*nearest]
    return 2 * filled - filled[*np.clip(2 * nearest - np.indices(gaps.shape), 0, last)]


def _shell(u: fem.Function, box: Array) -> Shell:
    """Coarse cells are cut up, and fine ones merged with their neighbours in the same voxel."""
    mesh, (part,) = u.function_space.mesh, components(u.function_space)
    dimension = mesh.topology.dim
    per_cell = _SHELL_PIECES ** (dimension / 2) / len(triangle_pieces(mesh.basix_cell(), 1))
    steps = max(int((per_cell / global_cells(mesh)) ** (1 / dimension)), 1)
    at = triangle_pieces(mesh.basix_cell(), steps).reshape(-1, dimension)
    voxel = np.max(box[1] - box[0]) / _SHELL_VOXELS[dimension]
    merge = global_cells(mesh) > 2 * _SHELL_PIECES
    pieces = np.empty((0, dimension + 1, 4))
    for cells in batches(owned_cells(mesh), len(at)):
        new = np.dstack([physical_points(mesh, at, cells), part.at(u.x.array, at, cells)])
        pieces = np.concatenate([pieces, new.reshape(-1, *pieces.shape[1:])])
        pieces = _merge_by_voxel(pieces, box[0], voxel) if merge else pieces
    pieces = np.concatenate(mesh.comm.gather(pieces) or [pieces])
    pieces = _merge_by_voxel(pieces, box[0], voxel) if merge else pieces
    return Shell(pieces[..., :3], pieces[..., 3].mean(axis=1), mesh.geometry.dim == 2)


def _merge_by_voxel(pieces: Array, origin: Array, voxel: float) -> Array:
    """Join the vertices in each voxel at their mean; drop what collapses or comes twice."""
    vertices = pieces.reshape(-1, pieces.shape[2])
    keys = np.rint((vertices[:, :3] - origin) / voxel).astype(np.int64) @ [1, 2**12, 2**24]
    _, cluster, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(cluster, column) / counts for column in vertices.T])
    corners = np.sort(cluster.reshape(pieces.shape[:2]), axis=1)
    return means[np.unique(corners[(np.diff(corners, axis=1) > 0).all(axis=1)], axis=0)]
