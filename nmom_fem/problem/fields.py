"""What the components of u mean: how they are measured, drawn and written, and their phase."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.spaces import degree_of, field_names
from nmom_fem.mesh.cellwise import components
from nmom_fem.problem.vortices import find_density, find_vortices
from nmom_fem.runtime.parallel import Array


class Field:
    """Any number of real components."""

    shape: tuple[int] | None = None  # of the element, where the field decides it
    density_name = "|u|²"
    has_soft_modes = False  # whether solutions have nearly flat directions by nature
    has_phase = False  # whether u and -u are one state

    def profile(self, u: fem.Function) -> fem.Function:
        """Give the real function whose extrema and asymmetry are reported."""
        return u

    def height(self, value: float) -> float:
        """Convert a value of the profile to one of u."""
        return value

    def phase_changes(self, x: Array) -> list[Array]:
        """List how a state changes as each of its phases turns by a radian."""
        return []

    def vortices(self, u: fem.Function) -> list[dict[str, Any]] | None:
        """List the zeros about which a phase winds; None where there is no such thing."""
        return None

    def values(self, columns: Array) -> np.ndarray:
        """Turn a column for each component into the values that users are given."""
        return columns[:, 0] if columns.shape[1] == 1 else columns

    def written(self, parts: Sequence[Array]) -> dict[str, Array]:
        """Name the arrays of an XDMF file, given the values of each component."""
        return dict(zip(field_names(len(parts)), parts, strict=True))

    def drawn(self, parts: Sequence[Array]) -> dict[str, Array]:
        """Name the panels of a picture, given the values of each component."""
        return self.written(parts)

    def by_component(self, start: Any, count: int) -> list[Any]:
        """Give each component its share of a start that is one scalar."""
        return [start] * count

    def adopt(self, u: fem.Function) -> fem.Function:
        """Turn the solution of a related problem into a start for this field."""
        return u


class Amplitude(Field):
    """A complex field whose phase is constant, so that its modulus is all there is."""

    has_phase = True

    def adopt(self, u: fem.Function) -> fem.Function:
        return _put_modulus(u, None) if len(components(u.function_space)) == 2 else u


class ComplexField(Field):
    """One complex field, as its real and its imaginary part."""

    shape = (2,)
    density_name = "density"
    has_phase = True
    has_soft_modes = True  # its vortices are only loosely bound to their places

    def profile(self, u: fem.Function) -> fem.Function:
        return find_density(u)

    def height(self, value: float) -> float:
        return math.sqrt(max(value, 0))

    def phase_changes(self, x: Array) -> list[Array]:
        return [(x.reshape(-1, 2)[:, ::-1] * [-1, 1]).ravel()]

    def vortices(self, u: fem.Function) -> list[dict[str, Any]] | None:
        mesh = u.function_space.mesh
        return find_vortices(u) if mesh.geometry.dim == mesh.topology.dim == 2 else None

    def values(self, columns: Array) -> np.ndarray:
        return columns[:, 0] + 1j * columns[:, 1]

    def written(self, parts: Sequence[Array]) -> dict[str, Array]:
        real, imag = parts
        density, phase = real**2 + imag**2, np.arctan2(imag, real)
        return {"real": real, "imag": imag, "density": density, "phase": phase}

    def drawn(self, parts: Sequence[Array]) -> dict[str, Array]:
        *_, density, phase = self.written(parts).values()
        is_visible = density > 1e-3 * np.nanmax(density)  # elsewhere the phase is noise
        return {"density": density, "phase": np.where(is_visible, phase, np.nan)}

    def by_component(self, start: Any, count: int) -> list[Any]:
        return [start, 0]

    def adopt(self, u: fem.Function) -> fem.Function:
        return _put_modulus(u, self.shape) if len(components(u.function_space)) == 1 else u


def field_of(record: Mapping[str, Any]) -> Field:
    """Recover the field from a result's record."""
    return ComplexField() if (record.get("problem") or {}).get("rotation") else Field()


def _put_modulus(u: fem.Function, shape: tuple[int] | None) -> fem.Function:
    """Make a function of that shape whose first component is |u|."""
    space = u.function_space
    other = fem.Function(fem.functionspace(space.mesh, ("Lagrange", degree_of(space), shape)))
    first = components(other.function_space)[0]
    values = [part.at(u.x.array, first.element.points) for part in components(space)]
    other.x.array[first.dofs] = np.linalg.norm(values, axis=0)
    return other
