"""Which motions and changes of sign leave a whole problem unchanged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy
from dolfinx import fem
from dolfinx.mesh import MeshTags
from mpi4py import MPI

from nmom_fem.discrete.assembly import Assembler
from nmom_fem.discrete.spaces import is_lagrange, nodes
from nmom_fem.errors import InputError
from nmom_fem.levels.functional import Functional
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.protocol import ENERGY_NOISE
from nmom_fem.mesh.cellwise import components, physical_points
from nmom_fem.mesh.change import NotPortableError, SameCells
from nmom_fem.mesh.measures import bounds, diameter
from nmom_fem.mesh.points.locate import Locator
from nmom_fem.mesh.reference import midpoint
from nmom_fem.mesh.tagged import (
    TaggedMesh,
    cell_facets,
    owned_cells,
)
from nmom_fem.problem.gauge import Gauge
from nmom_fem.problem.geometry.motions import (
    TEST_ANGLE,
    Motion,
    Outline,
    Rotation,
)
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import Array, anywhere, dot, dots, largest

_EXACT = 1e-10  # for formulas
_ROUNDING = 1e-13  # of the largest term of a sum
_INTERPOLATED = 5e-3  # for Functions, which the mesh itself makes uneven
_TEST_SHIFT = 0.0137  # of the diameter, and so of no likely period


def is_even(level: Level, x: Array, component: int | None = None) -> bool:
    """Tell whether the energy of x stays as it is when one component, or all, changes sign."""
    if level.functional.power is not None and (component is None or level.problem.components == 1):
        return True
    flipped = -x if component is None else np.where(level.assembler.nodes[1] == component, -x, x)
    return have_same_energy(level, x, flipped)


def list_mixings(level: Level, x: Array) -> list[Array]:
    """List how x changes as its phases or its components turn, where the energy lets them."""
    problem, changes = level.problem, []
    alike = set(list_alike_pairs(level)) if level.assembler.lift is None else set()
    for generator in problem.field.generators(problem.components):
        if {(j, k) for j, k in np.argwhere(np.triu(generator)).tolist()} <= alike:
            change = _mix(level, x, generator)
            turned = x + math.sin(TEST_ANGLE) * change
            turned += (1 - math.cos(TEST_ANGLE)) * _mix(level, change, generator)
            if have_same_energy(level, x, level.assembler.constrained(turned)):
                changes.append(change)
    return changes


def _mix(level: Level, x: Array, matrix: Array) -> Array:
    """Apply a matrix to the components at each node."""
    moves = (matrix[j, k] * move_component(level, x, k, j) for j, k in np.argwhere(matrix))
    return sum(moves, 0 * x)


def list_alike_pairs(level: Level) -> list[tuple[int, int]]:
    """Number the pairs of components that have the same element."""
    pairs = combinations(enumerate(components(level.problem.space)), 2)
    return [(j, k) for (j, first), (k, second) in pairs if first.element == second.element]


def move_component(level: Level, x: Array, source: int, target: int) -> Array:
    """Make the vector whose only component is another one of x."""
    parts, whole = components(level.problem.space), level.assembler.function(x).x.array
    moved = np.zeros_like(whole)
    moved[parts[target].dofs] = whole[parts[source].dofs]
    return moved[: len(x)]


def has_dilation(level: Level, x: Array) -> bool:
    """Tell whether a stretch that keeps the mass takes a solution to another, of another μ.

    That is so at the power 1 + 4/N, where the coefficients are constant.
    """
    problem, comm = level.problem, level.comm
    shrink = 2 ** (-problem.geometry.coordinates.dimension / 2)
    try:
        with _moved(problem, lambda points: 2 * points):
            wide = problem.on(SameCells(problem.mesh), problem.degree)
            stretched = shrink * Functional(wide, Assembler(wide)).residual(shrink * x)
    except (InputError, NotPortableError):
        return False
    change, along = stretched - level.functional.residual(x) / 4, level.mass(x)
    size, slope = dots(comm, (x, along), (x, change))
    rest = largest(comm, np.abs(change - slope / (size or 1) * along))
    return rest < _ROUNDING * largest(comm, np.abs(level.riesz.inner.diagonal() * x))


def have_same_energy(level: Level, x: Array, other: Array) -> bool:
    """Tell whether two states have the same energy, up to rounding."""
    with np.errstate(all="ignore"):
        change = level.functional.energy(other) - level.functional.energy(x)
    return abs(change) <= ENERGY_NOISE * dot(level.comm, x, level.riesz.inner(x))


class Symmetries:
    """The rigid motions that keep a problem, each tested once, on a cheap level. Collective."""

    def __init__(self, level: Level) -> None:
        self._full, self._geometry = level, level.problem.geometry
        self._known: dict[bytes, bool] = {}

    @cached_property
    def rotations(self) -> list[Rotation]:
        candidates = self._geometry.coordinates.rotations()
        return [each for each in candidates if self._keeps_physics(each.by(TEST_ANGLE))]

    @property
    def is_isotropic(self) -> bool:
        """Whether every rotation about some centre keeps the problem."""
        return 0 < len(self.rotations) == math.comb(self._full.problem.mesh.geometry.dim, 2)

    def allows_shift(self, direction: Array) -> bool:
        """Tell whether the coefficients are the same along a unit vector, whatever the walls."""
        shift = _TEST_SHIFT * diameter(self._full.problem.mesh) * direction
        return self._keeps_physics(lambda x: x + shift, with_walls=False)

    @cached_property
    def uniform_axes(self) -> list[Array]:
        """The axes along which the coefficients are the same."""
        return list(filter(self.allows_shift, self._geometry.coordinates.translations()))

    @cached_property
    def translations(self) -> list[Array]:
        """The axes along which a shift keeps both the coefficients and the domain."""
        axes = self._geometry.extent.translations(self._geometry.coordinates.translations())
        return list(filter(self.allows_shift, axes))

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the coefficients are the same everywhere, and the mesh can show a shift."""
        coordinates = self._geometry.coordinates
        is_level = 0 < len(self.uniform_axes) == len(coordinates.translations())
        return is_level and (not coordinates.has_radius or self._allows_hidden_shift)

    @cached_property
    def has_hidden_translations(self) -> bool:
        """Whether shifts keep the problem, in the space that a reduced mesh stands for."""
        return (
            bool(self._geometry.extent.translations([np.eye(3)[0]])) and self._allows_hidden_shift
        )

    @cached_property
    def tilts(self) -> list[Rotation]:
        """The rotations that keep the problem and move the axis of a reduced mesh."""
        turns = [(turn, turn.by(TEST_ANGLE)) for turn in self._geometry.coordinates.tilts()]
        if self._uniform_rate != 0:  # a field along the axis holds it
            return []
        return [turn for turn, by in turns if self._keeps_walls(by) and self._keeps_hidden(by)]

    def find_now(self) -> None:
        """Test the continuous symmetries now, before the problem's Constants change."""
        _ = self.rotations, self.is_uniform, self.has_hidden_translations, self.tilts

    def motions_between(self, start: Array, end: Array, reach: float) -> Iterator[Motion]:
        """Yield the symmetries that take one point to within `reach` of another."""
        for motion in self._outline.point_group:
            is_near = np.linalg.norm(motion(start[None]) - end) <= reach
            if is_near and self._outline.is_kept(motion) and self._keeps_physics(motion):
                yield motion

    def repeats(self, start: Array, end: Array, reach: float) -> bool:
        """Tell whether a period takes one point to within `reach` of another."""
        return self._geometry.extent.repeats(self._full.problem, start, end, reach)

    def orbit_distance(self, start: Array, end: Array) -> float:
        """Find the least distance from `end` to which the rotations take `start`."""
        if not self.rotations:
            return float(np.linalg.norm(end - start))
        first, arms = self.rotations[0], np.array([start, end]) - self.rotations[0].centre
        along = arms @ first.axis if len(self.rotations) == 1 else np.zeros(2)
        across = np.sqrt(np.maximum((arms**2).sum(axis=1) - along**2, 0))
        return float(np.hypot(np.ptp(along), np.ptp(across)))

    @cached_property
    def _problem(self) -> Problem:
        """The problem that is moved. A vector potential is left out, as only its field counts."""
        problem = self._full.cheapest.problem
        return problem.without_flow() if self._gauge else problem

    @cached_property
    def _gauge(self) -> Gauge | None:
        return self._full.cheapest.problem.gauge

    @cached_property
    def _uniform_rate(self) -> float | None:
        winding = self._problem.winding
        return winding.find_uniform_rate(self._problem) if winding else 0.0

    @cached_property
    def _allows_hidden_shift(self) -> bool:
        shift = _TEST_SHIFT * diameter(self._problem.mesh) * np.eye(3)[0]
        return self._uniform_rate is not None and self._keeps_hidden(lambda x: x + shift)

    def _keeps_hidden(self, motion: Motion) -> bool:
        """Test a motion of a reduced mesh's plane. Without its labels the mesh has no weight."""
        problem, plain = self._problem.without_flow(), SameCells(TaggedMesh(self._problem.mesh))
        with suppress(NotPortableError), Level(problem.on(plain, problem.degree)) as level:
            return Symmetries(level)._keeps_physics(motion, with_walls=False)
        return False

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._problem.mesh)

    def _keeps_physics(self, motion: Motion, with_walls: bool = True) -> bool:
        key = np.round(motion(np.eye(4, 3)), 12).tobytes()
        if key not in self._known:
            self._known[key] = (
                (self._gauge is None or self._gauge.sign_under(motion) != 0)
                and self._keeps_formulas(motion)
                and self._keeps_functions(motion)
                and (not with_walls or self._keeps_walls(motion))
            )
        return self._known[key]

    def _keeps_formulas(self, motion: Motion) -> bool:
        """Tell whether the residuals stay as they are when the mesh is moved under u."""
        try:
            still = self._residuals_at_rest
            with _moved(self._problem, motion):
                moved = self._residuals()
        except (InputError, NotPortableError):
            return False
        comm = self._full.comm
        pairs = [pair for pair in zip(still, moved, strict=True) if _is_finite(comm, pair[0])]
        return bool(pairs) and all(
            _is_finite(comm, new)
            and largest(comm, np.abs(new - old)) <= _EXACT * largest(comm, np.abs(old))
            for old, new in pairs
        )

    @cached_property
    def _residuals_at_rest(self) -> list[Array]:
        (lower, upper), (points, labels) = bounds(self._problem.mesh), nodes(self._problem.space)
        slant = (points - lower) @ [1.0, -0.6, 0.3] / np.linalg.norm(upper - lower)
        self._probe = np.exp(slant / (1 + labels))
        return self._residuals()

    def _residuals(self) -> list[Array]:
        """Probe at heights so far apart that, in any units, each term shows at one of them."""
        problem = self._problem.on(SameCells(self._problem.mesh), self._problem.degree)
        functional = Functional(problem, assembler := Assembler(problem))
        decades = np.arange(-12, 13, 4.0)
        if functional.power is not None:
            decades = np.array([-1, 1]) * min(40 / (functional.power - 1), 100.0)
        with np.errstate(all="ignore"):
            return [
                functional.residual(assembler.constrained(10**k * self._probe)) for k in decades
            ]

    def _keeps_functions(self, motion: Motion) -> bool:
        """Compare functions and cell tags in place, since they would move with the mesh."""
        problem, mesh = self._problem, self._problem.mesh
        data = [f for f in problem.functions() if is_lagrange(f.function_space)]
        for tags in _tags_of(problem, "cell"):
            data.append(fem.Function(fem.functionspace(mesh, ("DG", 0))))
            data[-1].x.array[data[-1].function_space.dofmap.list[tags.indices, 0]] = tags.values
        if not data:
            return True
        points = physical_points(mesh, midpoint(mesh.basix_cell())[None])[: owned_cells(mesh), 0]
        locator = Locator(mesh)
        here, there = (locator.evaluate_inside(data, x) for x in (points, motion(points)))
        allowed = [_INTERPOLATED * largest(mesh.comm, np.abs(column)) for column in here.T]
        return not anywhere(mesh.comm, (np.abs(here - there) > allowed).any())

    def _keeps_walls(self, motion: Motion) -> bool:
        problem, mesh = self._problem, self._problem.mesh
        wall = problem.geometry.extent.wall
        facets = cell_facets(mesh)[wall.cells, wall.sides]
        marks = [np.isin(facets, held) for held in problem.held_facets]
        for integral in problem.integrals("exterior_facet"):
            if isinstance(tags := integral.subdomain_data(), MeshTags):
                marks.append(
                    np.isin(facets, tags.indices[np.isin(tags.values, integral.subdomain_id())])
                )
        rows = np.concatenate(mesh.comm.allgather(np.column_stack([wall.centres, *marks])))
        if len(rows) == 0:
            return True
        _, nearest = scipy.spatial.cKDTree(rows[:, :3]).query(motion(rows[:, :3]))
        return bool((rows[nearest, 3:] == rows[:, 3:]).all())


def _is_finite(comm: MPI.Comm, vector: Array) -> bool:
    return not anywhere(comm, not np.isfinite(vector).all())


def _tags_of(problem: Problem, kind: str) -> list[MeshTags]:
    data = [each.subdomain_data() for each in problem.integrals(kind)]
    return [tags for tags in data if isinstance(tags, MeshTags)][:1]


@contextmanager
def _moved(problem: Problem, motion: Motion) -> Iterator[None]:
    x = problem.mesh.geometry.x
    original = x.copy()
    try:
        x[:] = motion(original)
        yield
    finally:
        x[:] = original
