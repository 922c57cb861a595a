"""What `branch` returns: branches, each a table of points with a list of events."""

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from nmom_fem import validation
from nmom_fem.analysis.symmetry.copies import Signature
from nmom_fem.plots.saving import new_axes
from nmom_fem.storage.tables import html_table
from nmom_fem.studies.branch.family import ExtendedState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False)
class Solution:
    """A solution on a branch. It can be given to `solve` as `initial`."""

    value: float
    energy: float
    max_value: float
    min_value: float
    mass: float
    measure: float | None = None  # the user's
    u: fem.Function = field(repr=False)
    state: ExtendedState = field(repr=False)  # on the branch's own mesh

    @property
    def height(self) -> float:
        return max(self.max_value, -self.min_value)

    def record(self) -> dict[str, Any]:
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        optional = ("measure", "dynamics")
        return {k: value for k, value in shown.items() if k not in optional or value is not None}


@dataclass(kw_only=True, eq=False)
class BranchPoint(Solution):
    """A point of a branch. It can be given to `solve` as `initial`."""

    morse_index: int
    dynamics: dict[str, Any] | None = None
    mode_shapes: dict[str, fem.Function] = field(default_factory=dict, repr=False)  # until written


@dataclass(kw_only=True, eq=False)
class Event(Solution):
    """A fold or a bifurcation. Its numbers come from the finest mesh that was used."""

    kind: str  # fold or bifurcation
    multiplicity: int
    error_estimate: float | None  # of `value`: relative, unless that is 0
    after: int  # the number of the point before it
    crossing: int  # how many eigenvalues lie below those that vanish
    is_explored: bool = False  # whether its other branches have been traced
    signature: Signature = field(repr=False)

    @property
    def absolute_error(self) -> float:
        """The estimate in the parameter's units; 0 if there is none."""
        return (self.error_estimate or 0) * (abs(self.value) or 1)

    def covers(self, number: int) -> bool:
        """Tell whether the eigenvalue with that number vanishes here."""
        return 0 <= number - self.crossing < self.multiplicity


@dataclass(eq=False)
class Branch:
    """A curve of solutions, with its events and the reason why it ends."""

    parent: int | None
    origin: int | None = None  # the parent's event at which it begins
    ended: str | None = None
    failed: bool = False
    points: list[BranchPoint] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def record(self) -> dict[str, Any]:
        tables = {
            name: [each.record() for each in getattr(self, name)] for name in ("points", "events")
        }
        return vars(self) | tables


@dataclass(kw_only=True)
class CurvePoint:
    """Where an event lies for one value of the `second` parameter."""

    value: float
    second: float
    error_estimate: float | None  # of `value`: relative, unless that is 0
    energy: float
    max_value: float
    min_value: float


@dataclass(kw_only=True)
class Cusp(CurvePoint):
    """Where two folds meet and vanish. Its estimate holds for both parameters."""

    kind: str = "cusp"
    after: int  # the number of the point before it


@dataclass(eq=False)
class Curve:
    """A fold or a bifurcation, followed in two parameters."""

    kind: str
    origin: int  # the first branch's event at which it begins
    ended: str | None = None
    failed: bool = False
    points: list[CurvePoint] = field(default_factory=list)
    events: list[Cusp] = field(default_factory=list)


@dataclass
class Diagram:
    """The branches, numbered from 0. Everything but `u` is the same on every rank."""

    parameter: str
    title: str
    branches: list[Branch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    converged: bool = True  # unless a branch ended by a failure, or an event missed the accuracy
    rank: int = field(default=0, repr=False)
    second: str | None = None  # the name of the parameter along which the events were followed
    refinements: list = field(default_factory=list)  # boxes in which the mesh gave out, in turn
    curves: list[Curve] = field(default_factory=list)
    measure_label: str | None = field(default=None, repr=False)

    def find_origin(self, branch: Branch) -> Event | None:
        """Find the event at which a branch begins, if it leaves another."""
        if branch.parent is None or branch.origin is None:
            return None
        return self.branches[branch.parent].events[branch.origin]

    def record(self) -> dict[str, Any]:
        """Give the content of branches.json."""
        branches = [branch.record() for branch in self.branches]
        followed = {"second": self.second, "curves": list(map(asdict, self.curves))}
        return {
            "parameter": self.parameter,
            "converged": self.converged,
            "warnings": self.warnings,
            "refinements": self.refinements,
            "branches": branches,
            **(followed if self.second else {}),
        }

    def plot(self, ax: "Axes | None" = None, *, y: str | None = None) -> "Axes | None":
        """Draw the diagram. Returns the Axes on rank 0, and None elsewhere.

        ax: Where to draw; else in a new figure of pyplot.
        y: "height", which is max |u|; "signed", the same with the sign of u there; "energy",
            "max_value", "mass", "measure" or "growth_rate"; or "second", for the curves in two
            parameters. By default the measure if there is one, and else the height, signed where
            branches cross.
        """
        keys = ["height", "signed", "energy", "max_value", "mass"]
        keys += ["measure"] * bool(self.measure_label) + ["second"] * bool(self.second)
        keys += ["growth_rate"] * any(p.dynamics for b in self.branches for p in b.points)
        if y is not None:
            validation.one_of("y", y, tuple(keys))
        if self.rank:
            return None
        ax = ax or new_axes()
        from nmom_fem.plots.branch_diagrams import draw_diagram

        draw_diagram(ax, self.record(), y, self.measure_label)
        return ax

    def _repr_html_(self) -> str:
        keys = ("kind", "value", "multiplicity", "error_estimate")
        rows = [
            (number, *(getattr(event, key) for key in keys))
            for number, branch in enumerate(self.branches)
            for event in branch.events
        ]
        return html_table(self.title, [("branch", *keys), *rows])
