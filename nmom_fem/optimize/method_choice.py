"""Which direction and which step rule, by name. Light enough for `--help`."""

from dataclasses import dataclass

from nmom_fem import validation
from nmom_fem.errors import InputError

METHODS = ("lbfgs", "cg", "newton", "steepest", "lmm")
PAPER_METHODS = ("steepest", "lmm")
_SADDLE_METHODS = ("root", "split", "ascent")


@dataclass(frozen=True)
class LineSearchConstants:
    """The defaults are the paper's."""

    sigma: float = 1e-3
    beta: float = 0.25
    rho: float = 0.85
    alpha_min: float = 1.0
    alpha_max: float = 10.0

    def __post_init__(self) -> None:
        for name in ("sigma", "beta"):
            if not 0 < validation.finite(name, getattr(self, name)) < 1:
                raise InputError(f"{name} must lie between 0 and 1, not {getattr(self, name):g}")
        if not 0 <= validation.finite("rho", self.rho) < 1:
            raise InputError(f"rho must be at least 0 and below 1, not {self.rho:g}")
        if validation.positive("alpha_min", self.alpha_min) > validation.finite(
            "alpha_max", self.alpha_max
        ):
            raise InputError(
                f"alpha_min, {self.alpha_min:g}, exceeds alpha_max, {self.alpha_max:g}"
            )


@dataclass(frozen=True)
class Method:
    name: str = "lbfgs"
    step: float | str = "bb"
    line_search: bool = True
    constants: LineSearchConstants = LineSearchConstants()
    seeks_saddle: bool = False

    def __post_init__(self) -> None:
        validation.one_of("method", self.name, METHODS + _SADDLE_METHODS * self.seeks_saddle)
        if self.step != "bb":
            validation.positive("step, unless it is 'bb',", self.step)
        if self.name not in PAPER_METHODS and (self.step != "bb" or not self.line_search):
            raise InputError(
                f"only steepest and lmm take a step or go without a line search, not {self.name}"
            )


NEAREST_ROOT, SPLIT_ROOT, ASCENT = (Method(name, seeks_saddle=True) for name in _SADDLE_METHODS)
