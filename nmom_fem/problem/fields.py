"""What the components of u mean: how they are measured, drawn and written, and their phases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, field_names, lagrange_space
from nmom_fem.mesh.cellwise import components
from nmom_fem.problem.vortices import find_density, find_vortices
from nmom_fem.runtime.parallel import Array


@dataclass(frozen=True)
class Field:
    """Any number of real components."""

    count: int = 1  # of the fields that its element holds, where it decides the element

    density_name = "|u|²"
    has_soft_modes = False  # whether solutions have nearly flat directions by nature
    has_phase = False  # whether u and -u are one state
    is_complex = False  # whether its components are pairs of a real and an imaginary part
    winding = 0  # about the axis that a mesh hides
    hidden_phases = 0  # that the nullity counts, though no component shows them

    @property
    def shape(self) -> tuple[int] | None:
        """That of its element."""
        width = self.count * (1 + self.is_complex)
        return (width,) if width > 1 else None

    def profile(self, u: fem.Function) -> fem.Function:
        """Give the real function whose extrema and asymmetry are reported."""
        return u

    def height(self, value: float) -> float:
        """Convert a value of the profile to one of u."""
        return value

    def generators(self, components: int) -> list[Array]:
        """List the skew matrices of the turns among components that an energy may not notice."""
        return [_turn(components, [pair]) for pair in combinations(range(components), 2)]

    def vortices(self, u: fem.Function) -> list[dict[str, Any]] | None:
        """List the zeros about which a phase winds; None where there is no such thing."""
        return None

    def values(self, columns: Array) -> np.ndarray:
        """Turn a column for each component into the values that users are given."""
        return columns[:, 0] if columns.shape[1] == 1 else columns

    def turned(self, parts: Sequence[Array], angles: Array) -> tuple["Field", Sequence[Array]]:
        """Give the field and its components at some angles about the axis that a mesh hides."""
        return self, [part + 0 * angles for part in parts]

    def written(self, parts: Sequence[Array]) -> dict[str, Array]:
        """Name the arrays of an XDMF file, given the values of each component, which come first."""
        return dict(zip(field_names(len(parts)), parts, strict=True))

    def drawn(self, parts: Sequence[Array]) -> dict[str, Array]:
        """Name the panels of a picture, given the values of each component."""
        return self.written(parts)

    def by_component(self, starts: Sequence[Any], components: int) -> Sequence[Any]:
        """Give each component its share of a start: of one scalar, or of one for each field."""
        return list(starts) * components if len(starts) == 1 else starts

    def adopt(self, u: fem.Function) -> fem.Function:
        """Turn the solution of a related problem into a start for this field."""
        return u


@dataclass(frozen=True)
class Amplitude(Field):
    """Complex fields whose phases are constant, so that their moduli are all there is."""

    has_phase = True

    def adopt(self, u: fem.Function) -> fem.Function:
        is_complex = len(components(u.function_space)) == 2 * self.count
        return _put_moduli(u, self) if is_complex else u


@dataclass(frozen=True)
class Mixture(Amplitude):
    """The amplitudes of several species."""

    has_soft_modes = True  # an interface between two of them moves at little cost

    @property
    def hidden_phases(self) -> int:  # type: ignore[override]
        return self.count


@dataclass(frozen=True)
class WoundField(Amplitude):
    """The real f of u = f exp(iMθ), on a mesh that hides θ."""

    winding: int = 0

    def turned(self, parts: Sequence[Array], angles: Array) -> tuple[Field, Sequence[Array]]:
        waves = np.cos(self.winding * angles), np.sin(self.winding * angles)
        return ComplexField(len(parts)), [part * wave for part in parts for wave in waves]


@dataclass(frozen=True)
class ComplexField(Field):
    """Complex fields, each as its real and its imaginary part."""

    density_name = "density"
    has_phase = is_complex = True
    has_soft_modes = True  # its vortices are only loosely bound to their places

    def profile(self, u: fem.Function) -> fem.Function:
        return find_density(u)

    def height(self, value: float) -> float:
        return math.sqrt(max(value, 0))

    def generators(self, components: int) -> list[Array]:
        """List each phase, all of them together, and the two ways of mixing two fields."""
        reals = range(0, components, 2)
        phases = [(k, k + 1) for k in reals]
        planes = [[phase] for phase in phases] + [phases] * (len(phases) > 1)
        for j, k in combinations(reals, 2):
            planes += [[(j, k), (j + 1, k + 1)], [(j, k + 1), (k, j + 1)]]
        return [_turn(components, each) for each in planes]

    def vortices(self, u: fem.Function) -> list[dict[str, Any]] | None:
        mesh, parts = u.function_space.mesh, components(u.function_space)
        if not mesh.geometry.dim == mesh.topology.dim == 2:
            return None
        return [
            vortex | ({"component": number} if len(parts) > 2 else {})
            for number in range(len(parts) // 2)
            for vortex in find_vortices(_pick_pair(u, number))
        ]

    def values(self, columns: Array) -> np.ndarray:
        return super().values(columns[:, ::2] + 1j * columns[:, 1::2])

    def written(self, parts: Sequence[Array]) -> dict[str, Array]:
        own, derived = dict[str, Array](), dict[str, Array]()
        for suffix, real, imag in _pairs(parts):
            own |= {f"real{suffix}": real, f"imag{suffix}": imag}
            derived[f"density{suffix}"] = real**2 + imag**2
            derived[f"phase{suffix}"] = np.arctan2(imag, real)
        return own | derived

    def drawn(self, parts: Sequence[Array]) -> dict[str, Array]:
        panels = dict(list(self.written(parts).items())[len(parts) :])
        for suffix, _, _ in _pairs(parts):
            density, name = panels[f"density{suffix}"], f"phase{suffix}"
            is_visible = density > 1e-3 * np.nanmax(density)  # elsewhere the phase is noise
            panels[name] = np.where(is_visible, panels[name], np.nan)
        return panels

    def by_component(self, starts: Sequence[Any], components: int) -> Sequence[Any]:
        starts = super().by_component(starts, components // 2)
        is_real = 2 * len(starts) == components
        return [part for start in starts for part in (start, 0)] if is_real else starts

    def adopt(self, u: fem.Function) -> fem.Function:
        return _put_moduli(u, self) if len(components(u.function_space)) == self.count else u


def field_of(record: Mapping[str, Any]) -> Field:
    """Recover from a result's record as much of the field as drawing and writing need."""
    problem = record.get("problem") or {}
    if "winding" in problem:
        return WoundField(winding=problem["winding"])
    is_complex = any(problem.get(key) for key in ("rotation", "vector_potential", "complex"))
    return ComplexField() if is_complex else Field()


def _turn(components: int, planes: Sequence[tuple[int, ...]]) -> Array:
    matrix = np.zeros((components, components))
    for first, second in planes:
        matrix[second, first], matrix[first, second] = 1, -1
    return matrix


def _pairs(parts: Sequence[Array]) -> list[tuple[str, Array, Array]]:
    """List each complex field's suffix, real part and imaginary part."""
    suffixes = [name[1:] for name in field_names(len(parts) // 2)]
    return list(zip(suffixes, parts[::2], parts[1::2], strict=True))


def _pick_pair(u: fem.Function, number: int) -> fem.Function:
    """Make a function of one complex field among several."""
    space, parts = u.function_space, components(u.function_space)
    if len(parts) == 2:
        return u
    pair = fem.Function(lagrange_space(space.mesh, degree_of(space), (2,)))
    for old, new in zip(parts[2 * number :], components(pair.function_space), strict=False):
        pair.x.array[new.dofs] = old.at(u.x.array, new.element.points)
    return pair


def _put_moduli(u: fem.Function, field: Field) -> fem.Function:
    """Make a function of another field, with the modulus of each of u's fields as its real part."""
    space = u.function_space
    other = fem.Function(fem.functionspace(space.mesh, ("Lagrange", degree_of(space), field.shape)))
    targets = components(other.function_space)[:: 1 + field.is_complex]
    values = [part.at(u.x.array, targets[0].element.points) for part in components(space)]
    for target, own in zip(targets, np.split(np.array(values), field.count), strict=True):
        other.x.array[target.dofs] = np.linalg.norm(own, axis=0)
    return other
