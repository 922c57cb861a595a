"""The keywords of `solve`, checked and sorted. Light enough to use before DOLFINx loads."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from difflib import get_close_matches
from typing import Any

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.optimize.method_choice import PAPER_METHODS, LineSearchConstants, Method
from nmom_fem.optimize.stopping import DEFAULT_TOLERANCE, Stopping

FINEST_ACCURACY = 1e-12


@dataclass(frozen=True)
class Settings:
    method: Method = field(default_factory=Method)
    stopping: Stopping = field(default_factory=Stopping)
    initial: Any = None
    restart: str | os.PathLike[str] | None = None
    starts: int | None = None
    seed: int = 0
    verify: bool = True
    accuracy: float | None = None
    sign_changing: bool = False
    memory_limit: float | None = None  # in GB
    petsc_options: Mapping[str, object] | None = None
    out: str | os.PathLike[str] | None = None
    force: bool = False
    quiet: bool = True

    def __post_init__(self) -> None:
        validation.whole("seed", self.seed, 0)
        given = [
            name for name in ("initial", "restart", "starts") if getattr(self, name) is not None
        ]
        if len(given) > 1 and (given != ["initial", "starts"] or self.starts != 1):
            raise InputError(f"{' and '.join(given)} each say where to start; give only one")
        if self.starts is not None:
            validation.whole("starts", self.starts, 1, 10_000)
        if self.memory_limit is not None:
            validation.positive("memory_limit", self.memory_limit)
        if self.accuracy is not None:
            if not FINEST_ACCURACY <= validation.finite("accuracy", self.accuracy) < 1:
                raise InputError(
                    f"accuracy must be below 1 and at least {FINEST_ACCURACY:g}, where rounding "
                    f"takes over; not {self.accuracy:g}"
                )
            if not self.verify:
                raise InputError("accuracy needs the error estimate, which no-verify skips")

    @property
    def follows_paper(self) -> bool:
        """The paper's methods run as published: one start, and no cheaper level first."""
        return self.method.name in PAPER_METHODS

    def as_record(self) -> dict[str, Any]:
        """Under the names of the keywords, so that a run can be repeated."""
        initial = self.initial
        if not isinstance(initial, str | int | float | None):
            initial = f"<{type(initial).__name__}>"
        own = ("starts", "seed", "verify", "accuracy", "sign_changing", "memory_limit")
        return {
            "method": self.method.name,
            "step": self.method.step,
            "line_search": self.method.line_search,
            **asdict(self.method.constants),
            **asdict(self.stopping),
            "initial": initial,
            "restart": None if self.restart is None else os.fspath(self.restart),
            **{name: getattr(self, name) for name in own},
            "petsc_options": dict(self.petsc_options or {}),
        }


KEYWORDS = (*Settings().as_record(), "out", "force", "quiet")


def settings_from(keywords: Mapping[str, Any]) -> Settings:
    """None stands for the default."""
    options = dict(keywords)

    def taken(*names: str) -> dict[str, Any]:
        found = {name: options.pop(name) for name in names if name in options}
        return {name: value for name, value in found.items() if value is not None}

    constants = LineSearchConstants(**taken(*_names(LineSearchConstants)))
    name = taken("method").get("method", "lbfgs")
    method = Method(name, constants=constants, **taken("step", "line_search"))
    tests = taken(*_names(Stopping))
    tests.setdefault("tol", None if {"abs_tol", "residual_tol"} & set(tests) else DEFAULT_TOLERANCE)
    rest = taken(*_names(Settings)[2:])
    for unknown in options:
        close = get_close_matches(unknown, KEYWORDS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(KEYWORDS)}"
        raise InputError(f"there is no option {unknown!r}; {hint}")
    return Settings(method, Stopping(**tests), **rest)


def _names(settings: type) -> list[str]:
    return [entry.name for entry in fields(settings)]
