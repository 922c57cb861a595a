"""When the iteration ends."""

from dataclasses import dataclass

from nmom_fem import validation

DEFAULT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Stopping:
    """Every tolerance that is given must be met."""

    tol: float | None = DEFAULT_TOLERANCE
    abs_tol: float | None = None
    residual_tol: float | None = None
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        for name in ("tol", "abs_tol", "residual_tol"):
            if getattr(self, name) is not None:
                validation.positive(name, getattr(self, name))
        validation.whole("max_iterations", self.max_iterations, 0)
