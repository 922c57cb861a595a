"""What a method sees: the energy on a manifold, with a preconditioner and perhaps a pin."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from nmom_fem.manifolds.protocol import ENERGY_NOISE, Gradient, Manifold, Point
from nmom_fem.optimize.pin import Pin
from nmom_fem.optimize.preconditioner import Preconditioner
from nmom_fem.runtime.parallel import Array, Linear, dot, dots

_ROUNDING = 1e-15  # of the terms that cancel in u·Au, which are huge on tiny cells


@dataclass(frozen=True)
class Model:
    """The linearised equation on the tangent space, with a preconditioner for it."""

    residual: Array
    hessian: Linear
    precondition: Linear


class Objective:
    """Its points have the force of the pin taken out of their residuals."""

    def __init__(
        self, manifold: Manifold, pin: Pin | None = None, roots: Sequence[Array] = ()
    ) -> None:
        self.roots = roots  # from which Newton's method is to be repelled
        self.manifold, self.comm, self.pin = manifold, manifold.comm, pin
        self.preconditioner = Preconditioner(manifold)

    def retract(self, point: Point, step: Array) -> Point | None:
        moved = self.manifold.retract(point, step)
        return moved and self.pinned(moved)

    def pinned(self, point: Point) -> Point:
        return replace(point, residual=self.pin.release(point.residual)) if self.pin else point

    def remeasured(self, point: Point) -> Point:
        """Evaluate the same point again, after a change of the metric or of the pin."""
        return self.retract(point, 0 * point.x) or point

    def hold(self, point: Point, orbit: list[Array]) -> None:
        """Keep further steps H-orthogonal to these directions, or to none."""
        self.pin = Pin(self.manifold, point, orbit, self.preconditioner) if orbit else None

    def gradient(self, point: Point) -> Gradient:
        """Find the gradient in the preconditioner's metric; it vanishes where the true one does."""
        return Gradient.of(self.comm, self.preconditioner(point.residual), point.residual)

    @contextmanager
    def model(self, point: Point) -> Iterator[Model]:
        release = self.pin.release if self.pin else lambda covector: covector
        with self.manifold.hessian(point) as hessian:
            # The retraction bends only where the residual vanishes, which adds no curvature.
            onto = self.manifold.projection(point, hessian)
            yield Model(
                point.residual,
                lambda vector: onto.covector(hessian(vector)),
                lambda covector: onto.vector(self.preconditioner(release(covector))),
            )

    def energy_change(self, old: Point, new: Point) -> float:
        """Find E(new) - E(old), by the trapezoid rule where subtraction leaves only rounding."""
        direct, cancelling = new.energy - old.energy, dot(self.comm, old.x, self._diagonal * old.x)
        noise = max(ENERGY_NOISE * old.norm**2, _ROUNDING * cancelling)
        noise += 100 * _ROUNDING * abs(old.energy)
        if abs(direct) > 1e4 * noise:
            return direct
        step = new.x - old.x
        trapezoid = sum(dots(self.comm, (old.residual, step), (new.residual, step))) / 2
        return trapezoid if abs(trapezoid - direct) <= noise else direct

    @cached_property
    def _diagonal(self) -> Array:
        return self.manifold.riesz.inner.diagonal()
