"""The preconditioner of a descent: the metric's own, or near soft modes a factor of the Hessian."""

from nmom_fem.discrete.riesz import RieszMap, use_own_factor, use_positive_factor
from nmom_fem.discrete.sparsity import compare_patterns
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.runtime.parallel import Array, dot

# A descent this long has met soft modes, as of a vortex lattice. A factor of the Hessian, taken
# so often, costs about as much as the steps between.
_REFACTOR_EVERY = 20
_FIRST_SHIFT, _LEAST_SHIFT = 0.02, 2e-4  # of the metric, added to make the Hessian positive


def metric_follows(manifold: Manifold) -> bool:
    """Tell whether the metric is taken anew as the state changes."""
    level, index = manifold.level, manifold.morse_index - manifold.is_climbed
    is_needed = level.problem.is_quasilinear or level.problem.has_nonlocal_stiffness
    is_needed |= index == 1 and level.problem.has_nonlinear_tail
    return level.metric.can_follow and (index == 0 or is_needed)


def restore_metric(manifold: Manifold, point: Point) -> None:
    """Take a metric that follows states at this point, unless it is there: that costs a factor."""
    followed = manifold.level.inner_product.followed
    if metric_follows(manifold) and not (followed and followed.x is point.x):
        manifold.level.follow(point.x, point.multipliers)


class Preconditioner:
    """Suits the metric to the iterates, and applies a rough inverse of the Hessian."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold, self._level = manifold, manifold.level
        self._follows, self._shift = metric_follows(manifold), _FIRST_SHIFT
        is_direct = self._level.factor is not None and not self._level.choice.options
        has_soft_modes = self._level.problem.field.has_soft_modes
        is_minimum = manifold.is_bounded or (manifold.holds_zero and has_soft_modes)
        self._can_factor = is_minimum and self._follows and is_direct
        self._is_soft = self._can_factor and has_soft_modes
        self.factor: RieszMap | None = None

    def __call__(self, covector: Array) -> Array:
        return (self.factor or self._level.riesz).precondition(covector)

    @property
    def is_exact(self) -> bool:
        """Whether it is the inverse of the metric."""
        return self.factor is None and self._level.riesz.is_direct

    def refresh(self, point: Point, steps: int) -> bool:
        """Suit it to a point so many steps into a descent; False if it was suited."""
        inner_product, has_base = self._level.inner_product, self._manifold.base is not None
        # Beside a factor of the Hessian the metric is only a norm, and need not be near.
        may_follow = self._follows and not (self._is_soft and inner_product.followed)
        image = self._level.riesz.inner(point.x) if may_follow and has_base else point.image
        if has_followed := may_follow and inner_product.is_stale(point.x, image):
            self._level.follow(point.x, point.multipliers)
            self.close()
        is_due = steps % _REFACTOR_EVERY == 0 and (self._can_factor if steps else self._is_soft)
        if is_due:
            shift = max(self._shift / 4, _LEAST_SHIFT) if steps else self._first_shift(point)
            self._factor_hessian(point, shift)
        return has_followed or is_due

    def focus(self, point: Point) -> None:
        """Suit it and the metric to this very point, for its eigenvalues."""
        if self._follows:
            self._level.follow(point.x, point.multipliers)
        if self._is_soft:
            self._factor_hessian(point, _LEAST_SHIFT)

    def close(self) -> None:
        if self.factor is not None:
            self.factor.close()
        self.factor = None

    def _first_shift(self, point: Point) -> float:
        """Skip the shifts that would fail: a Hessian is about as negative as a start is steep."""
        shift, residual = _FIRST_SHIFT / 4, point.residual
        square = dot(self._level.comm, residual, self._level.riesz.precondition(residual))
        while (4 * shift * point.norm) ** 2 < square and 4 * shift < 1:
            shift *= 4
        return shift

    def _factor_hessian(self, point: Point, shift: float) -> None:
        """Add ever more of the metric, until the factor is positive or would gain nothing."""
        level, hessian = self._level, self._manifold.functional.sparse_hessian(point.x)
        level.subtract_multipliers(
            hessian, point.multipliers, compare_patterns(hessian, level.mass.matrix)
        )
        self.close()
        is_small = level.factor is use_own_factor or level.comm.size == 1
        configure = use_positive_factor if is_small and level.dimension > 1 else level.factor
        assert configure is not None
        while shift < 1 and self.factor is None:
            shifted, metric = hessian.copy(), level.riesz.inner.matrix
            shifted.axpy(shift, metric, compare_patterns(shifted, metric))
            self.factor = RieszMap(shifted, configure, level.choice)
            if self.factor.has_negative_pivot():
                self.close()
                shift *= 4
        hessian.destroy()
        self._shift = shift
