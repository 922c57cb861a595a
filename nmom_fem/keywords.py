"""Keywords that are declared once, for `help`, for mypy and for the command line."""

import inspect
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from typing import Any, get_type_hints

from nmom_fem.errors import InputError


@dataclass(frozen=True)
class Keyword:
    """A keyword's help text and default, as the annotation of an entry of a TypedDict."""

    meaning: str
    default: Any = None
    metavar: str | None = None


@cache
def _hints(options: type) -> dict[str, Any]:
    return get_type_hints(options, include_extras=True)


def declared_in(options: type) -> dict[str, tuple[Any, Keyword]]:
    """The type and the description of each keyword of a TypedDict, by name."""
    return {name: (hint.__origin__, hint.__metadata__[0]) for name, hint in _hints(options).items()}


def takes[F: Callable[..., Any]](options: type, **shared: str) -> Callable[[F], F]:
    """Show a TypedDict in place of a function's `**options`; `shared` explains other arguments."""

    def spell_out(function: F) -> F:
        signature = inspect.signature(function)
        lines = [f"{name}: {meaning}" for name, meaning in shared.items()]
        listed = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name, (kind, keyword) in declared_in(options).items():
            lines.append(textwrap.fill(f"{name}: {keyword.meaning}", 96, subsequent_indent="    "))
            if name != "lambda":
                only = inspect.Parameter.KEYWORD_ONLY
                listed.append(
                    inspect.Parameter(name, only, default=keyword.default, annotation=kind)
                )
        function.__signature__ = signature.replace(parameters=listed)  # type: ignore[attr-defined]
        summary = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = "\n".join([summary if "\n" in summary else f"{summary}\n", *lines])
        return function

    return spell_out


def refuse_unknown(given: Iterable[str], options: type) -> None:
    known = list(options.__annotations__)
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(known)}"
            raise InputError(f"there is no option {name!r}; {hint}")
