"""Parsers for the numbers, ranges and lists in options."""

import math
from argparse import Action, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

_MOST_VALUES = 100_000  # in a range; more is taken for a typing error
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))


class Formulas(Action):
    """Gathers an option's formulas in a tuple, which no study takes for a range."""

    def __call__(self, _: Any, options: Namespace, given: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest) or ()
        setattr(options, self.dest, tuple(given) if self.nargs else (*earlier, given))


def number(text: str) -> float:
    """Parse a decimal, or a fraction of two decimals."""
    above, slash, below = text.translate(_MINUS_SIGNS).partition("/")
    try:
        value = float(above) / float(below if slash else 1)
    except ZeroDivisionError:
        value = math.nan
    except ValueError:
        hint = "; write a decimal such as 2.5 or 1e-3, or a fraction such as 7/3"
        hint = "; write a decimal point, not a comma" if text.count(",") == 1 else hint
        hint = "; only sweep, branch and critical take a range" if ":" in text else hint
        raise ArgumentTypeError(f"{text!r} is not a number{hint}") from None
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def step(text: str) -> float | str:
    return text if text == "bb" else number(text)


def numbers(text: str) -> float | list[float]:
    """Parse one number, a list `2,3,5`, or `START:STOP:COUNT`, which includes both ends."""
    if ":" not in text:
        return lengths(text) if "," in text else number(text)
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not START:STOP:COUNT with a whole COUNT")
    start, stop, count = number(parts[0]), number(parts[1]), int(parts[2][:20])
    if not (2 <= count <= _MOST_VALUES or (count == 1 and start == stop)):
        raise ArgumentTypeError(f"a range includes both ends: COUNT must be 2 to {_MOST_VALUES}")
    between = [start + (stop - start) * index / (count - 1) for index in range(count - 1)]
    return [float(f"{value:.15g}") for value in between] + [stop]


def formula_or_range(read_range: Callable[[str], Any], text: str) -> Any:
    is_range = ":" in text or ("," in text and "(" not in text)
    return read_range(text) if is_range else text


def lengths(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def assignment(read_value: Callable[[str], Any], text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), read_value(value)


def span(text: str) -> float | list[float]:
    """Parse one number, or `START:STOP`."""
    if text.count(":") > 1:
        raise ArgumentTypeError(f"{text!r} is not START:STOP; branch chooses its own steps")
    return [number(part) for part in text.split(":")] if ":" in text else number(text)
