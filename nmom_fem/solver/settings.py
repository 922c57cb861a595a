"""The keywords of `solve`, declared, checked and sorted. Light enough for `--help`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Annotated, Any, TypedDict

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.keywords import Keyword, declared_in, refuse_unknown
from nmom_fem.optimize.method_choice import METHODS, PAPER_METHODS, LineSearchConstants, Method
from nmom_fem.optimize.stopping import DEFAULT_TOLERANCE, Stopping

FINEST_ACCURACY = 1e-12
DYNAMICS, USUAL_MODES, MOST_MODES = ("heat", "wave", "schrodinger"), 6, 100
_PAPER = LineSearchConstants()

type Folder = str | os.PathLike[str] | None


class IterationOptions(TypedDict, total=False):
    method: Annotated[
        str | None,
        Keyword(f"{', '.join(METHODS)}; steepest is the paper's algorithm.", "lbfgs", "NAME"),
    ]
    step: Annotated[
        float | str | None,
        Keyword("The trial step of steepest and lmm: bb or a number.", "bb", "S"),
    ]
    line_search: Annotated[bool | None, Keyword("Check that step by a line search.", True)]
    sigma: Annotated[
        float | None, Keyword("The share of the slope that a step must gain.", _PAPER.sigma)
    ]
    beta: Annotated[
        float | None, Keyword("The factor by which a failed step shrinks.", _PAPER.beta)
    ]
    rho: Annotated[
        float | None, Keyword("The memory of the line search's average energy.", _PAPER.rho)
    ]
    alpha_min: Annotated[float | None, Keyword("The shortest bb step.", _PAPER.alpha_min)]
    alpha_max: Annotated[float | None, Keyword("The longest bb step.", _PAPER.alpha_max)]
    tol: Annotated[
        float | None,
        Keyword(
            f"Stop at this ‖gradient‖ / ‖u‖ in H; {DEFAULT_TOLERANCE:g} if no tolerance is given.",
            None,
            "T",
        ),
    ]
    abs_tol: Annotated[float | None, Keyword("Stop below this ‖gradient‖.", None, "T")]
    residual_tol: Annotated[
        float | None,
        Keyword("Stop below this max |M⁻¹r|, for the residual r and the mass matrix M.", None, "T"),
    ]
    max_iterations: Annotated[
        int | None, Keyword("The most steps on one discretisation.", Stopping().max_iterations, "N")
    ]


class StatesOptions(IterationOptions, total=False):
    accuracy: Annotated[
        float | None, Keyword("Adapt until the relative error is below this.", None, "EPS")
    ]
    memory_limit: Annotated[
        float | None,
        Keyword(
            "In GB, for all ranks together; else 85% of what the machine or the job has.",
            None,
            "GB",
        ),
    ]
    starts: Annotated[
        int | None,
        Keyword("How many starts the search tries; else 12, or one for each well.", None, "N"),
    ]
    seed: Annotated[int | None, Keyword("The seed of the search.", 0, "S")]
    verify: Annotated[
        bool | None,
        Keyword("Find the Morse index, leave higher saddles, and estimate the error.", True),
    ]
    dynamics: Annotated[
        str | None,
        Keyword(f"Find the linear stability under one of: {', '.join(DYNAMICS)}.", None, "KIND"),
    ]
    modes: Annotated[
        int | None, Keyword("How many modes of the dynamics to list.", USUAL_MODES, "K")
    ]
    petsc_options: Annotated[
        Mapping[str, object] | None, Keyword('For the linear solver, such as {"pc_type": "gamg"}.')
    ]
    out: Annotated[
        Folder, Keyword("Write the result there, and checkpoints on the way.", None, "DIR")
    ]
    force: Annotated[bool | None, Keyword("Replace an earlier result in that folder.", False)]
    quiet: Annotated[bool | None, Keyword("Show no progress.", True)]


class SolveOptions(StatesOptions, total=False):
    initial: Annotated[
        Any,
        Keyword("Start here, and nowhere else. A higher saddle is still left.", None, "FORMULA"),
    ]
    restart: Annotated[
        Folder, Keyword("Start from the checkpoint there, or else from the result.", None, "DIR")
    ]
    sign_changing: Annotated[bool | None, Keyword("Seek the lowest sign-changing solution.", False)]
    stable: Annotated[
        bool | None,
        Keyword("Seek a minimum: the one below 0 if E is convex there, or the lowest.", False),
    ]


class BarrierOptions(StatesOptions, total=False):
    restart: Annotated[
        Folder, Keyword("Go on from the checkpoint there, or else from the saddle.", None, "DIR")
    ]


class BranchOptions(SolveOptions, total=False):
    depth: Annotated[
        int | None, Keyword("Generations of branches to switch onto; 0 follows one.", 1, "N")
    ]
    max_value: Annotated[
        float | None, Keyword("End a branch where max |u| passes this.", None, "U")
    ]
    at: Annotated[
        Sequence[float] | None,
        Keyword("Give each branch a point wherever the parameter takes these.", None, "V1,V2"),
    ]
    measure: Annotated[
        Any,
        Keyword(
            "A formula in x y z r u, or a function from u to UFL. Its integral is each point's "
            "measure, and the diagram's vertical axis.",
            None,
            "FORMULA",
        ),
    ]
    count: Annotated[
        int | None,
        Keyword("Begin from so many of the lowest solutions, at both ends.", None, "K"),
    ]
    follow: Annotated[
        tuple[str, Sequence[float]] | None,
        Keyword(
            "Follow each event of the first branch as a second number goes over a range.",
            None,
            "NAME=START:STOP",
        ),
    ]


BRANCH_KEYWORDS = tuple(k for k in declared_in(BranchOptions) if k not in declared_in(SolveOptions))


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
    stable: bool = False
    memory_limit: float | None = None  # in GB
    petsc_options: Mapping[str, object] | None = None
    out: str | os.PathLike[str] | None = None
    force: bool = False
    quiet: bool = True
    dynamics: str | None = None
    modes: int = USUAL_MODES

    def __post_init__(self) -> None:
        validation.whole("seed", self.seed, 0)
        given = [
            name for name in ("initial", "restart", "starts") if getattr(self, name) is not None
        ]
        if len(given) > 1 and (given != ["initial", "starts"] or self.starts != 1):
            raise InputError(f"{' and '.join(given)} each say where to start; give only one")
        if self.stable and self.sign_changing:
            raise InputError("stable and sign_changing each say which solution; give only one")
        if self.starts is not None:
            validation.whole("starts", self.starts, 1, 10_000)
        if self.dynamics is not None:
            validation.one_of("dynamics", self.dynamics, DYNAMICS)
        validation.whole("modes", self.modes, 1, MOST_MODES)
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
        """Whether the method runs as published: from one start, with no cheaper level first."""
        return self.method.name in PAPER_METHODS

    def as_record(self) -> dict[str, Any]:
        """List the settings under the names of the keywords, so that a run can be repeated."""
        own = ("starts", "seed", "verify", "accuracy", "sign_changing", "stable", "memory_limit")
        return {
            "method": self.method.name,
            "step": self.method.step,
            "line_search": self.method.line_search,
            **asdict(self.method.constants),
            **asdict(self.stopping),
            "initial": describe_start(self.initial),
            "restart": None if self.restart is None else os.fspath(self.restart),
            **{name: getattr(self, name) for name in own},
            "petsc_options": dict(self.petsc_options or {}),
            **({"dynamics": self.dynamics, "modes": self.modes} if self.dynamics else {}),
        }


def describe_start(start: Any) -> str | int | float | None:
    """Give a start as the record has it: itself if it is text or a number, and else its type."""
    start = os.fspath(start) if isinstance(start, os.PathLike) else start
    return start if isinstance(start, str | int | float | None) else f"<{type(start).__name__}>"


def read_settings(keywords: Mapping[str, Any]) -> Settings:
    """Check and sort the keywords of `solve`; None stands for the default."""
    refuse_unknown(keywords, SolveOptions)
    options = dict(keywords)
    if options.get("dynamics") is None and options.get("modes") not in (None, USUAL_MODES):
        raise InputError(f"modes needs dynamics, which is one of {', '.join(DYNAMICS)}")

    def taken(*names: str) -> dict[str, Any]:
        found = {name: options.pop(name) for name in names if name in options}
        return {name: value for name, value in found.items() if value is not None}

    constants = LineSearchConstants(**taken(*_names(LineSearchConstants)))
    name = taken("method").get("method", "lbfgs")
    method = Method(name, constants=constants, **taken("step", "line_search"))
    tests = taken(*_names(Stopping))
    tests.setdefault("tol", None if {"abs_tol", "residual_tol"} & set(tests) else DEFAULT_TOLERANCE)
    return Settings(method, Stopping(**tests), **taken(*_names(Settings)[2:]))


def _names(settings: type) -> list[str]:
    return [entry.name for entry in fields(settings)]
