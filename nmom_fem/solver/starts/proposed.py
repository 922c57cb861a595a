"""Starts for the search, placed by the geometry and the coefficients.

A start is A⁻¹ of a bump, so it meets the boundary conditions and decays as a solution would.
No choice here depends on how the mesh is shared among ranks.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from nmom_fem.analysis.invariance import problem_rotations
from nmom_fem.discrete.functional import PowerFunctional
from nmom_fem.discrete.level import Level
from nmom_fem.manifolds.nehari import nehari_manifold
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.domains.catalogue import ROUND_DOMAINS
from nmom_fem.mesh.domains.shapes import MIRROR_AXIS
from nmom_fem.mesh.measures import bounds, cell_measures
from nmom_fem.problem.spaces import nodes
from nmom_fem.runtime.parallel import Array, best_row, largest, smallest, total

_WIDTHS = (1, 1 / 4, 1 / 16)  # of the usual one; each site takes the one of least energy
_SOLVE_TOLERANCE = 1e-6
_SAME_EIGENVALUE = 1e-4


class Starts:
    def __init__(self, level: Level, seed: int) -> None:
        self.level, self.comm, self.mesh = level, level.comm, level.problem.mesh
        self.random = np.random.default_rng(seed)
        self.rays = nehari_manifold(level)
        self.points, self.labels = nodes(level.problem.space)
        self.free = level.assembler.constrained(np.ones(len(self.labels))) > 0
        parts, measures = components(level.problem.space), cell_measures(self.mesh)
        self.fields = len(parts)
        self.cell_dofs = np.hstack([part.dofs[: len(measures)] for part in parts])
        shares = np.repeat(measures / self.cell_dofs.shape[1], self.cell_dofs.shape[1])
        self.volumes = level.assembler.summed(self.cell_dofs, shares) * self.free
        self.measure = self.comm.allreduce(float(measures.sum()))
        lower, upper = bounds(self.mesh)
        self.centre, diameter = (lower + upper) / 2, np.linalg.norm(upper - lower)
        # Equal scores at symmetric places would otherwise be decided by rounding.
        self.tilt = (
            1 + 1e-5 * (self.points - self.centre) @ self.random.uniform(0.2, 1, 3) / diameter
        )

    def single_signed(self, count: int) -> Iterator[Array]:
        width = 0.4 * (self.measure / max(count, 8)) ** (1 / self.level.dimension)
        sites = self._sites(count, width)
        for site, weights in list(zip(sites, self._component_weights(), strict=False))[:count]:
            yield self._bump(site, width, weights, self._nudge())

    def sign_changing(self, count: int) -> Iterator[Array]:
        """The landscape cut by planes, and differences of bumps."""
        planes = 1 if self.axis is not None or self.mesh.geometry.dim == 1 else (count + 1) // 2
        for _ in range(planes):
            normal = self.random.normal(size=3) if self.axis is None else self.axis
            yield self.landscape * ((self.points - self.centre) @ normal)
        bumps = list(self.single_signed(count))
        for index in range(1, min(len(bumps), count - planes + 1)):
            first, second = bumps[0 if index % 2 else index - 1], bumps[index]
            yield first / self._height(first) - second / self._height(second)

    def symmetric(self) -> Iterator[Array]:
        """Bumps at the middle of the domain, and of the sides and edges of the box around it."""
        lower, upper = bounds(self.mesh)
        dimension, width = self.mesh.geometry.dim, 0.1 * self.measure ** (1 / self.level.dimension)
        for shifts in product((0, 0.5), repeat=dimension):
            if not all(shifts):
                site = self.centre + np.pad(shifts, (0, 3 - dimension)) * (upper - lower)
                yield self._bump(site, width, np.ones(self.fields), nudge=np.zeros(3))

    def aligned(self, values: Array, vectors: list[Array]) -> list[Array]:
        """Fix the signs of eigenvectors, and their basis where eigenvalues are equal."""
        along = (self.points - self.centre) @ MIRROR_AXIS[max(2, self.mesh.geometry.dim)]
        across = (self.points - self.centre) @ [0.3, -0.7, 0.5]
        scale = self.measure ** (-1 / self.level.dimension)
        aligned: list[Array] = []
        breaks = np.flatnonzero(-np.diff(values) > _SAME_EIGENVALUE * np.abs(values[1:])) + 1
        for group in np.split(np.array(vectors), breaks) if vectors else []:
            probes = [np.exp(2 * scale * (along + k * across)) for k in range(len(group))]
            overlaps = total(self.comm, group @ (self.volumes * np.array(probes)).T)
            axes, triangle = np.linalg.qr(overlaps)
            aligned += list((axes * np.where(np.diag(triangle) < 0, -1, 1)).T @ group)
        return aligned

    @cached_property
    def landscape(self) -> Array:
        """A⁻¹1: high where the domain is wide and a is small."""
        return self.level.riesz.solve(self.volumes, _SOLVE_TOLERANCE)

    @cached_property
    def axis(self) -> Array | None:
        """For a rotation-invariant problem on a built-in mesh, the one ray worth searching."""
        name, dimension = self.mesh.labels.source.get("domain"), self.mesh.geometry.dim
        if name in ROUND_DOMAINS and self.level.problem.is_given_by_formulas():
            invariant = len(problem_rotations(self.level)) == (3 if dimension == 3 else 1)
            return MIRROR_AXIS[dimension] if invariant else None
        return None

    def _height(self, x: Array) -> float:
        return largest(self.comm, np.abs(x))

    def _sites(self, count: int, width: float) -> list[Array]:
        """First the summits of the nonlinearity over the landscape, then the emptiest places."""
        points = self.points
        if self.axis is not None:
            points, count = np.linalg.norm(points, axis=1)[:, None] * self.axis, (count + 1) // 2
        scores, distances = self._summit_scores(), np.full(len(points), np.inf)
        sites: list[Array] = []
        while len(sites) < count:
            open_summits = np.where(distances > width / 2, scores, 0) * self.tilt
            score, site = best_row(self.comm, open_summits, points)
            if score <= 0 or len(sites) >= (count + 1) // 2:
                room = np.minimum(distances, 1e150) * self.free * self.tilt
                score, site = best_row(self.comm, room, points)
                if score < 1e-6 * width:
                    break
            sites.append(site)
            distances = np.minimum(distances, np.linalg.norm(points - site, axis=1))
        return [sites[0]] * (len(self._first_weights()) - 1) + sites

    def _summit_scores(self) -> Array:
        """The load density of the landscape at its local maxima, and 0 elsewhere."""
        peak = self.rays.point(self.landscape)
        x = peak.x if peak else self.landscape / self._height(self.landscape)
        load = self.level.riesz.inner(x) - self.level.functional.residual(x)
        density = np.divide(load, self.volumes, out=np.zeros_like(load), where=self.free)
        around = self.level.assembler.function(density).x.array[self.cell_dofs]
        lower = around < (1 - 1e-6) * around.max(axis=1, keepdims=True, initial=0)
        is_summit = self.level.assembler.summed(self.cell_dofs, lower.astype(float)) == 0
        return np.where(is_summit & np.isfinite(density), density, 0)

    def _first_weights(self) -> list[Array]:
        """At the best site: all components together, each nearly alone, and both signs."""
        weights = [np.ones(self.fields)]
        if self.fields > 1:
            weights += list(np.eye(self.fields) + 0.05)
        return weights if self._is_even() else [*weights, -weights[0]]

    def _component_weights(self) -> Iterator[Array]:
        yield from self._first_weights()
        while True:
            signs = 1 if self._is_even() else self.random.choice([-1, 1], self.fields)
            yield signs * self.random.uniform(0.1, 1, self.fields)

    def _is_even(self) -> bool:
        return isinstance(self.level.functional, PowerFunctional)

    def _nudge(self) -> Array:
        """A start exactly on a line of symmetry would stay on it, and could end at a saddle."""
        nudge = self.random.uniform(-0.1, 0.1, 3)
        return nudge if self.axis is None else abs(nudge[0]) * self.axis

    def _bump(self, site: Array, width: float, weights: Array, nudge: Array) -> Array:
        candidates = []
        for share in _WIDTHS:
            offsets = self.points - site - share * width * nudge
            squares = np.einsum("ij,ij->i", offsets, offsets)
            squares = np.maximum(squares - smallest(self.comm, squares[self.free]), 0)
            source = self.volumes * weights[self.labels] * np.exp(-squares / (share * width) ** 2)
            x = self.level.riesz.solve(source, _SOLVE_TOLERANCE)
            x /= self._height(x)
            peak = self.rays.point(x)
            candidates.append((peak.energy if peak else np.inf, x))
        least = min(energy for energy, _ in candidates)
        return next(x for energy, x in candidates if energy <= least * 1.02 or least <= 0)
