"""A formula's text as numbers, names and symbols, each with its place."""

import re
from dataclasses import dataclass

from nmom_fem.errors import InputError

MAX_LENGTH = 2000  # characters

# What a word processor or a PDF puts in place of the plain character. One character stands
# for one, so places in the text stay true.
_PLAIN = {
    "-": "\N{MINUS SIGN}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{FIGURE DASH}\N{EN DASH}\N{EM DASH}",
    "*": "\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}\N{ASTERISK OPERATOR}",
    "/": "\N{DIVISION SIGN}\N{DIVISION SLASH}\N{FRACTION SLASH}",
    "^": "\N{MODIFIER LETTER CIRCUMFLEX ACCENT}",
    " ": "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}",
}
_TO_PLAIN = {ord(fancy): plain for plain, fancies in _PLAIN.items() for fancy in fancies}
_SPELLINGS = {"**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "π": "pi"}
_SPELLINGS |= {".^": "^", ".*": "*", "./": "/", "θ": "theta", "φ": "phi"}
_NUMPY_FUNCTIONS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "absolute": "abs",
    "fabs": "abs",
    "maximum": "max",
    "minimum": "min",
    "power": "pow",
}
_FROM_SUPERSCRIPT = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(
    r"(?P<space>\s+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?:(?:np|numpy|math|ufl)\.)?(?P<name>[A-Za-z_][A-Za-z_0-9]*|[πθφ])"
    r"|(?P<superscript>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    r"|(?P<symbol>\*\*|\.[*/^]|[<>=!]=|[-+*/^(),<>≤⩽≥⩾≠])"
)
_HINTS = {
    "|": "Write abs(...) for an absolute value, and r for the distance from the origin.",
    "[]{}": "Only round brackets group; the coordinates are x, y and z.",
    "=": "Give the right-hand side alone; to compare, write ==, <= or >=.",
    "&": "Multiply comparisons to require both: (x > 0)*(y > 0).",
    "√": "Write sqrt(...).",
    "\\": "Write names without a backslash.",
    ".": "Write a function by its name alone, such as sin(x).",
}
# Which angle a letter means differs from book to book, so none is defined.
ANGLE_HINTS = dict.fromkeys(
    ("theta", "phi"),
    "Write atan2(y, x) for the angle in the plane, and acos(z/r) for the angle from the z axis.",
)


@dataclass(frozen=True)
class Token:
    kind: str  # number, name, superscript, symbol or end
    text: str  # in its plain spelling
    start: int
    stop: int


@dataclass(frozen=True)
class Source:
    """A formula as the user typed it, and what messages call it."""

    text: str
    name: str

    def mistake(self, place: int, cause: str, hint: str = "") -> InputError:
        """An error that shows the text around `place`, with a caret under it."""
        first, last = max(0, place - 50), place + 25
        before = ("..." if first else "") + self.text[first:place]
        after = self.text[place:last] + ("..." if last < len(self.text) else "")
        shown = "".join(letter if letter.isprintable() else " " for letter in before + after)
        lines = [f"The formula for {self.name} {cause}:", f"  {shown}", f"  {' ' * len(before)}^"]
        return InputError("\n".join([*lines, hint] if hint else lines))


def tokenize(source: Source) -> list[Token]:
    """The tokens of a formula; the last one marks its end."""
    _check_length(source)
    text = source.text.translate(_TO_PLAIN)
    tokens, place = [], 0
    while place < len(text):
        match = _TOKEN.match(text, place)
        if match is None:
            letter = text[place]
            hint = next((hint for letters, hint in _HINTS.items() if letter in letters), "")
            raise source.mistake(place, f"has the unexpected character {letter!r}", hint)
        if match.lastgroup != "space":
            word = match[str(match.lastgroup)]
            if text[match.end() :].lstrip().startswith("("):
                word = _NUMPY_FUNCTIONS.get(word, word)
            spelling = _SPELLINGS.get(word, word).translate(_FROM_SUPERSCRIPT)
            tokens.append(Token(str(match.lastgroup), spelling, place, match.end()))
        place = match.end()
    if not tokens:
        raise InputError(f"The formula for {source.name} is empty.")
    return [*tokens, Token("end", "", place, place)]


def _check_length(source: Source) -> None:
    if len(source.text) > MAX_LENGTH:
        raise InputError(
            f"The formula for {source.name} has {len(source.text)} characters; "
            f"the limit is {MAX_LENGTH}."
        )
