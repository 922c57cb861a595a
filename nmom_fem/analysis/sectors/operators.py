"""The operators of a linearised equation, and their restriction to a subspace."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from nmom_fem.levels.eigen import Pencil
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array, Linear, total

_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Operators:
    """H, the metric A, the mass matrix and a preconditioner. They act on complex vectors too."""

    level: Level
    is_free: Array  # 0 at the unknowns of a part that are held, and else 1
    hessian: Linear
    metric: Linear
    mass: Linear
    precondition: Linear
    smooth: Linear  # the metric's own preconditioner, which favours no soft mode
    matrices: tuple[tuple[PETSc.Mat, PETSc.Mat], ...]  # the sparse H and M of each part
    couplings: tuple[tuple[int, int, float, PETSc.Mat], ...] = ()  # two parts, and H between them

    @property
    def parts(self) -> int:
        """The number of the level's vectors that stand end to end in one of these."""
        return len(self.matrices)

    def beside(self, other: "Operators") -> "Operators":
        """Make the operators that act as these on a first part, and as the others on a second."""

        def stack(first: Linear, second: Linear) -> Linear:
            return lambda z: np.concatenate([first(z[: len(z) // 2]), second(z[len(z) // 2 :])])

        return replace(
            self,
            hessian=stack(self.hessian, other.hessian),
            metric=stack(self.metric, other.metric),
            mass=stack(self.mass, other.mass),
            precondition=stack(self.precondition, other.precondition),
            smooth=stack(self.smooth, other.smooth),
            matrices=self.matrices + other.matrices,
        )

    def shifted(self, growth: float) -> "Operators":
        """Precondition by A + growth × M, as suits a mode that grows so fast."""
        solve, free = on_complex(self.level.shifted_riesz(growth).precondition), self.is_free

        def precondition(r: Array) -> Array:
            return np.concatenate([free * solve(free * part) for part in self.rows(r)])

        return replace(self, precondition=precondition, smooth=precondition)

    def rows(self, z: np.ndarray) -> np.ndarray:
        """Give each part of a vector a row."""
        return z.reshape(self.parts, self.level.assembler.size)

    def times_i(self, z: Array) -> Array:
        if self.parts == 1:
            return self.level.assembler.times_i(z)
        real, imaginary = np.split(z, 2)
        return np.concatenate([-imaginary, real])

    def symplectic(self, z: Array) -> Array:
        """Apply Ω."""
        return self.mass(self.times_i(z))


class Complement:
    """The vectors on which some real covectors vanish, with a preconditioner among them."""

    def __init__(self, operators: Operators, normals: Sequence[Array] = ()) -> None:
        self.operators, self._comm = operators, operators.level.comm
        shape = len(normals), operators.parts * operators.level.assembler.size
        rows = np.reshape(normals, shape)
        images = np.reshape([*map(operators.precondition, rows)], shape)
        weights = self._comm.bcast(orthonormalise(total(self._comm, rows @ images.T)))
        self.normals, self._images = weights @ rows, weights @ images

    @property
    def dimension(self) -> int:
        return self.operators.parts * self.operators.level.free_dofs - len(self.normals)

    def less(self, normals: Sequence[Array]) -> "Complement":
        """Make the smaller subspace on which these covectors vanish too."""
        return Complement(self.operators, [*self.normals, *map(self.covector, normals)])

    def vector(self, z: Array) -> Array:
        return self._subtract(z, self.normals, self._images)

    def covector(self, r: Array) -> Array:
        return self._subtract(r, self._images, self.normals)

    def precondition(self, r: Array) -> Array:
        return self.vector(self.operators.precondition(self.covector(r)))

    def smooth(self, r: Array) -> Array:
        return self.vector(self.operators.smooth(self.covector(r)))

    def shifted(self, growth: float) -> "Complement":
        return Complement(self.operators.shifted(growth), list(self.normals))

    def restrict(self, operator: Linear) -> Linear:
        return lambda z: self.covector(operator(z))

    def pencil(self) -> Pencil:
        """Pose H w = λ A w here."""
        whole = self.operators
        hessian, metric = self.restrict(whole.hessian), self.restrict(whole.metric)
        return Pencil(
            whole.level, hessian, metric, self.precondition, whole.parts, smooth=self.smooth
        )

    def _subtract(self, z: Array, tests: Array, along: Array) -> Array:
        return z - total(self._comm, tests @ z) @ along if len(tests) else z


def orthonormalise(gram: Array) -> Array:
    """Give, as rows, the weights that make vectors orthonormal. Dependent ones are dropped."""
    lengths = np.diag(gram)
    scales = np.divide(1, np.sqrt(np.abs(lengths)), out=0 * lengths, where=lengths > 0)
    spread, axes = np.linalg.eigh(scales[:, None] * (gram + gram.T) / 2 * scales)
    kept = spread > _DEPENDENT * spread.max(initial=0)
    return (scales[:, None] * axes[:, kept] / np.sqrt(spread[kept])).T


def on_complex(operator: Linear) -> Callable[[Any], Any]:
    """Extend a real operator to complex vectors."""
    return lambda z: operator(z.real) + 1j * operator(z.imag) if np.iscomplexobj(z) else operator(z)
