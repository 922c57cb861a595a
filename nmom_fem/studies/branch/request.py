"""The keywords that only `branch` has, checked."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nmom_fem import validation
from nmom_fem.errors import InputError
from nmom_fem.problem.coefficients import describe_coefficient
from nmom_fem.studies.branch.facts import Measure
from nmom_fem.studies.branch.family import Span
from nmom_fem.studies.states.study import MOST_STATES


@dataclass(frozen=True)
class Request:
    parameter: str
    second: str | None  # the parameter that events are followed in
    spans: tuple[Span, ...]  # of both
    depth: int
    max_value: float | None
    at: list[float] | None
    measure: Measure | None
    count: int | None

    def record(self) -> dict[str, Any]:
        """Give what must be unchanged for a diagram to be resumed."""
        names = ("parameter", "depth", "max_value", "at", "count")
        return {name: getattr(self, name) for name in names} | {
            "span": self.spans[0],
            "measure": self.measure and describe_coefficient(self.measure.integrand),
            "follow": self.second and (self.second, self.spans[1]),
        }


def read_request(parameter: str, span: Iterable[float], **given: Any) -> Request:
    """Check the keywords, of which None stands for the default."""
    spans, second, follow = [_check_span(parameter, span)], None, given["follow"]
    if follow is not None:
        if not (
            isinstance(follow, tuple | list) and len(follow) == 2 and isinstance(follow[0], str)
        ):
            raise InputError(f"follow needs a name and a range, as ('eps', (0, 1)), not {follow!r}")
        second = follow[0]
        spans.append(_check_span(second, follow[1]))
    depth, most, at, count = (given[name] for name in ("depth", "max_value", "at", "count"))
    return Request(
        parameter,
        second,
        tuple(spans),
        validation.whole("depth", 1 if depth is None else depth, 0),
        None if most is None else validation.positive("max_value", most),
        None if at is None else _check_stops(parameter, at, spans[0]),
        None if given["measure"] is None else Measure(given["measure"]),
        None if count is None else validation.whole("count", count, 1, MOST_STATES),
    )


def _check_span(parameter: str, span: Iterable[float]) -> Span:
    ends = [validation.finite(parameter, end) for end in span] if isinstance(span, Iterable) else []
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(f"branch needs two different values of {parameter}, a start and a stop")
    return ends[0], ends[1]


def _check_stops(parameter: str, at: Any, span: Span) -> list[float]:
    stops = [validation.finite("at", value) for value in (at if isinstance(at, Iterable) else [at])]
    for stop in stops:
        if not min(span) <= stop <= max(span):
            raise InputError(f"at has {stop:g}, which lies outside the range of {parameter}")
    return sorted(stops)
