"""A Riemannian trust region, as a direction and a step rule that share a radius."""

import math

import numpy as np

from nmom_fem.manifolds.protocol import Gradient, Point
from nmom_fem.optimize.objective import Model, Objective
from nmom_fem.optimize.steps import Step
from nmom_fem.runtime.parallel import Array, dot

_MOST_INNER_ITERATIONS = 200
_SMALLEST_RADIUS = 1e-15


class TrustRegion:
    """Calling it gives the truncated Newton step; `accept` is the step rule."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._radius = 0.25  # relative to ‖u‖_H
        self._predicted, self._length = 0.0, 0.0

    def gradient(self, point: Point) -> Gradient:
        return self.objective.gradient(point)

    def forget(self) -> bool:
        return False

    def __call__(self, point: Point, gradient: Gradient) -> Array:
        forcing = min(0.1, math.sqrt(gradient.norm / point.norm))
        with self.objective.model(point) as model:
            return self._truncated_cg(model, point, forcing)

    def accept(self, point: Point, gradient: Gradient, direction: Array) -> Step | None:
        while self._predicted < 0 and self._radius > _SMALLEST_RADIUS:
            new = self.objective.retract(point, direction)
            agreement = self.objective.energy_change(point, new) / self._predicted if new else -1.0
            length = self._length / point.norm
            if not agreement >= 0.25:
                self._radius = length / 4
            elif agreement > 0.75:
                self._radius = min(1.0, max(self._radius, 2 * length))
            if new is not None and agreement > 0.05:
                return Step(new, length)
            direction = self(point, gradient)
        return None

    def _truncated_cg(self, model: Model, point: Point, forcing: float) -> Array:
        """Run Steihaug's method. Flat or negative curvature leads to the edge of the region."""
        comm, radius = self.objective.comm, self._radius * point.norm
        step, residual = np.zeros_like(point.x), point.residual.copy()
        search = -model.precondition(residual)
        square = initial = -dot(comm, residual, search)
        # Products of the step and the search direction in the preconditioner's metric.
        ss, sd, dd = 0.0, 0.0, square
        self._predicted = 0.0
        for _ in range(_MOST_INNER_ITERATIONS if square > 0 else 0):
            image = model.hessian(search)
            curvature = dot(comm, search, image)
            to_edge = (math.sqrt(sd**2 + dd * (radius**2 - ss)) - sd) / dd
            length = min(square / curvature, to_edge) if curvature > 0 else to_edge
            step += length * search
            ss += 2 * length * sd + length**2 * dd
            self._predicted += length**2 * curvature / 2 - length * square
            if length == to_edge:
                break
            residual += length * image
            preconditioned = model.precondition(residual)
            previous, square = square, dot(comm, residual, preconditioned)
            if square <= forcing**2 * initial:
                break
            weight = square / previous
            sd, dd = weight * (sd + length * dd), square + weight**2 * dd
            search = weight * search - preconditioned
        self._length = math.sqrt(ss)
        return step
