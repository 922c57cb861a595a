"""What `branch` returns: branches, each a table of points with a list of events."""

from dataclasses import dataclass, field, fields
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
    u: fem.Function = field(repr=False)
    state: ExtendedState = field(repr=False)  # on the branch's own mesh

    def record(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}


@dataclass(kw_only=True, eq=False)
class BranchPoint(Solution):
    """A point of a branch. It can be given to `solve` as `initial`."""

    morse_index: int


@dataclass(kw_only=True, eq=False)
class Event(Solution):
    """A fold or a bifurcation. Its numbers come from the finest mesh that was used."""

    kind: str  # fold or bifurcation
    multiplicity: int
    error_estimate: float | None  # of `value`, relative
    after: int  # the number of the point before it
    crossing: int  # how many eigenvalues lie below those that vanish
    is_explored: bool = False  # whether its other branches have been traced
    signature: Signature = field(repr=False)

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


@dataclass
class Diagram:
    """The branches, numbered from 0. Everything but `u` is the same on every rank."""

    parameter: str
    title: str
    branches: list[Branch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    converged: bool = True  # unless a branch ended by a failure, or an event missed the accuracy
    rank: int = field(default=0, repr=False)

    def record(self) -> dict[str, Any]:
        """Give the content of branches.json."""
        branches = [branch.record() for branch in self.branches]
        return {
            "parameter": self.parameter,
            "converged": self.converged,
            "warnings": self.warnings,
            "branches": branches,
        }

    def plot(self, ax: "Axes | None" = None, *, y: str = "height") -> "Axes | None":
        """Draw the diagram. Returns the Axes on rank 0, and None elsewhere.

        ax: Where to draw; else in a new figure of pyplot.
        y: "height", which is max |u|; or "energy", "max_value" or "mass".
        """
        validation.one_of("y", y, ("height", "energy", "max_value", "mass"))
        if self.rank:
            return None
        ax = ax or new_axes()
        from nmom_fem.plots.branch_diagrams import draw_branches

        draw_branches(ax, self.record(), y)
        return ax

    def _repr_html_(self) -> str:
        keys = ("kind", "value", "multiplicity", "error_estimate")
        rows = [
            (number, *(getattr(event, key) for key in keys))
            for number, branch in enumerate(self.branches)
            for event in branch.events
        ]
        return html_table(self.title, [("branch", *keys), *rows])
