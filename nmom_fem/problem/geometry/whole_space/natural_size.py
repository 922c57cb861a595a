"""A problem's own length and height: those of the Gaussian that comes nearest to solving it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from nmom_fem.mesh.measures import sphere_area
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.runtime.parallel import Array

if TYPE_CHECKING:
    from nmom_fem.problem.problem import Problem

_WIDTHS = 2.0 ** np.arange(-30, 31)
_HEIGHTS = np.geomspace(4.0**-40, 4.0**40, 81)
_ZOOMS = 4.0 ** (np.linspace(-1, 1, 9) * [[1], [1 / 4], [1 / 16]])  # of a height, in turn
_ZOOM_NOISE, _ROUNDING = 1e-2, 1e-10  # of an energy
_NEAR = 4  # widths on each side, over which the energy must rise from a minimum


@dataclass(frozen=True)
class NaturalSize:
    """The width ℓ and the signed height h of h exp(-r²/2ℓ²); 1 and 1 if none is best."""

    length: float = 1.0
    height: float = 1.0
    energy: float = math.inf
    is_scale_free: bool = False  # whether every width has the same energy
    is_decay_length: bool = False  # of the tail alone, so that a solution may be far wider


def find_natural_size(problem: "Problem", density: Density, places: Array) -> NaturalSize:
    """Find the lowest Gaussian about any of the places that rests at its width."""
    with np.errstate(all="ignore"):
        trials = [_Trial(problem, density, place) for place in places]
        sizes = [_best_width(*trial.rest(sign)) for trial in trials for sign in (1, -1)]
        best = min(sizes, key=lambda size: (size.energy, not size.is_scale_free))
        return best if best.energy < math.inf or best.is_scale_free else trials[0].balance()


def bound_energy(
    problem: "Problem", density: Density, place: Array, widths: tuple[float, float]
) -> float:
    """Bound from above the least energy of a bump about a place: constrained, or at a summit."""
    is_tried = (widths[0] < _WIDTHS) & (widths[1] > _WIDTHS)
    with np.errstate(all="ignore"):
        trial = _Trial(problem, density, place)
        energies = np.array([trial.rest(sign)[1][is_tried] for sign in (1, -1)])
    floor = -math.inf if problem.constraints.count else 0
    return float(energies[energies > floor].min(initial=math.inf))


def _best_width(heights: Array, energies: Array, noise: float) -> NaturalSize:
    """Take the narrowest minimum: wider ones may be artefacts of the few points on a lattice."""
    known = energies[np.isfinite(energies)]
    if len(known) > 8 and np.ptp(known) < noise * abs(known[0]):
        return NaturalSize(is_scale_free=True)
    for k in range(1, len(energies) - 1):
        sides = energies[max(k - _NEAR, 0) : k], energies[k + 1 : k + 1 + _NEAR]
        rise = min(side.max() for side in sides) - energies[k]
        narrower = 0 if energies[k - 1] == math.inf else energies[k - 1]  # it may rest at u = 0
        is_lowest = narrower > energies[k] <= energies[k + 1]
        if is_lowest and rise > noise * abs(energies[k]):
            return NaturalSize(float(_WIDTHS[k]), float(heights[k]), float(energies[k]))
    return NaturalSize()


class _Trial:
    """Gaussians of every width about one place, integrated along the axes."""

    def __init__(self, problem: "Problem", density: Density, place: Array) -> None:
        coordinates, self._density, self._problem = problem.geometry.coordinates, density, problem
        dimension, rays = coordinates.dimension, coordinates.rays()
        nodes, weights = np.polynomial.legendre.leggauss(10)
        half = (3 + math.sqrt(dimension)) / 2
        radii, shell = half * (nodes + 1), half * sphere_area(dimension) / len(rays)
        arms = (rays[:, None] * radii[:, None]).reshape(-1, len(place))
        self._shape = np.exp(-(arms**2).sum(axis=1) / 2)
        # Arrays are (widths, heights, points, axes).
        self._points = place + _WIDTHS[:, None, None, None] * arms
        self._slopes = -arms * self._shape[:, None] / _WIDTHS[:, None, None, None]
        self._weights = np.tile(shell * weights * radii ** (dimension - 1), len(rays))
        self._volumes = _WIDTHS**dimension
        self._nonlocal = [
            (term, [Density(problem, _over_cells(form)) for form in term.integrals(problem)])
            for term in problem.nonlocal_terms
        ]

    def rest(self, sign: int) -> tuple[Array, Array, float]:
        """Give each width's height and energy, with its noise: as constrained, or at a crest."""
        masses = self._problem.components * self._volumes * (self._weights @ self._shape**2)
        if (fixed := self._problem.constraints.fix_height(masses)) is not None:
            return sign * fixed, self._energies(sign * fixed[:, None])[:, 0], _ROUNDING
        energies = self._energies(sign * _HEIGHTS[None])
        summits, valleys = _crests(energies), _crests(-energies)
        side = np.where(summits.any(axis=1), 1, -1)[:, None]
        crests = np.where(side > 0, summits, valleys)
        heights = sign * _HEIGHTS[1 + crests.argmax(axis=1)]
        for zoom in _ZOOMS:
            near = np.nan_to_num(side * self._energies(heights[:, None] * zoom), nan=-np.inf)
            heights = heights * zoom[near.argmax(axis=1)]
        energies = np.where(crests.any(axis=1), side[:, 0] * near.max(axis=1), np.inf)
        return heights, energies, _ZOOM_NOISE

    def balance(self) -> NaturalSize:
        """Find the width at which a balances -Δ, and the height at which F comes to matter."""
        if self._problem.constraints.count:
            return self._find_shoulder()
        factors = self._energies(_HEIGHTS[None]) / (self._volumes[:, None] * _HEIGHTS**2)
        linear = factors[np.arange(len(factors)), np.isfinite(factors).argmax(axis=1)]
        width = int(np.argmax(linear < 2 * linear[-1]))
        if not (linear[-1] > 0 and 0 < width < len(_WIDTHS) - _NEAR):
            return NaturalSize()
        height = _HEIGHTS[np.argmax(np.abs(factors[width] / linear[width] - 1) > 0.1)]
        return NaturalSize(float(_WIDTHS[width]), float(height), is_decay_length=True)

    def _find_shoulder(self) -> NaturalSize:
        """Find the width at which an attraction comes nearest to holding a Gaussian together."""
        heights, energies, _ = self.rest(1)
        rises = -np.diff(energies) * _WIDTHS[:-1] ** 2  # constant, for the kinetic energy alone
        inner = rises[1:-1]
        is_dip = (inner > 0) & (inner < 0.9 * np.minimum(rises[:-2], rises[2:]))
        is_dip &= np.abs(np.diff(energies))[1:-1] > _ZOOM_NOISE * np.abs(energies[1:-2])
        k = 1 + int(np.argmax(is_dip))
        return NaturalSize(float(_WIDTHS[k]), float(heights[k])) if is_dip.any() else NaturalSize()

    def _energies(self, heights: Array) -> Array:
        u, slopes = heights[..., None] * self._shape, heights[..., None, None] * self._slopes
        means = self._density(self._points, u, slopes) @ self._weights
        # A faint state drowns in the rounding of the density at u = 0.
        noise = (
            _ROUNDING * np.abs(np.nan_to_num(self._density.at_rest(self._points))) @ self._weights
        )
        volumes = self._volumes[:, None]
        energies = np.where(np.abs(means) < noise, np.nan, volumes * means)
        for term, densities in self._nonlocal:
            integrals = [
                volumes * (d.in_full(self._points, u, slopes) @ self._weights) for d in densities
            ]
            energies = energies + term.of_gaussians(self._problem, integrals, _WIDTHS[:, None])
        return energies


def _over_cells(form: ufl.Form) -> Expr:
    return sum((each.integrand() for each in form.integrals_by_type("cell")), ufl.zero())


def _crests(energies: Array) -> Array:
    """Keep the positive local maxima of each row, but for its two ends; 0 elsewhere."""
    inner = energies[:, 1:-1]
    is_crest = (inner > energies[:, :-2]) & (inner > energies[:, 2:]) & np.isfinite(inner)
    return np.where(is_crest & (inner > 0), inner, 0)
