"""The MkDocs hook that fills docs/reference.md from the docstrings of the public names.

It reads the imported objects, since their keywords are added at import time. It names no module:
the classes that the functions return are found through the annotations.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeAliasType, Union, get_args, get_origin, get_type_hints

from numpy.typing import ArrayLike

import nmom_fem as nm

DOCS = Path(__file__).resolve().parents[2] / "docs"
MARKER = "<!-- The reference goes here. -->"
# A member of a returned object is public if one of these pages names it.
PAGES_OF_MEMBERS = ("python.md", "result-files.md")
ARGUMENT = re.compile(r"^(\w+): (.*(?:\n +.*)*)\n?", re.M)
WIDTH = 80


def is_ours(kind: object) -> bool:
    return inspect.isclass(kind) and kind.__module__.partition(".")[0] == nm.__name__


def is_mesh(kind: object) -> bool:
    return inspect.isclass(kind) and any(base.__name__ == "Mesh" for base in kind.__mro__)


def spell_type(kind: Any) -> str:
    """An annotation, without the modules of its classes."""
    if kind == ArrayLike:
        return "ArrayLike"
    if str(getattr(kind, "__module__", "")).startswith("numpy"):
        return "ndarray"
    if isinstance(kind, TypeAliasType):
        return spell_type(kind.__value__)
    if isinstance(kind, list):
        return f"[{', '.join(map(spell_type, kind))}]"
    if get_origin(kind) in (Union, UnionType):
        return " | ".join(map(spell_type, get_args(kind)))
    if get_args(kind):
        return spell_type(get_origin(kind)) + spell_type(list(get_args(kind)))
    if kind is NoneType or kind is ...:
        return "None" if kind is NoneType else "..."
    return "Mesh" if is_mesh(kind) else getattr(kind, "__name__", str(kind))


def spell_default(value: object) -> str:
    return value.Get_name().replace("MPI_", "MPI.") if hasattr(value, "Get_name") else repr(value)


def spell_signature(name: str, function: Callable[..., Any]) -> str:
    signature, words = inspect.signature(function), []
    for each in signature.parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "" if each.default is each.empty else f"={spell_default(each.default)}"
        words += [] if each.name == "self" else [each.name + default]
    returned = signature.return_annotation
    end = ")" if returned in (None, signature.empty) else f") -> {spell_type(returned)}"
    if len(line := f"{name}({', '.join(words)}{end}") <= WIDTH:
        return line
    lines = ["   "]
    for word in words:
        if len(f"{lines[-1]} {word},") > WIDTH:
            lines.append("   ")
        lines[-1] += f" {word},"
    return "\n".join([f"{name}(", *lines, end])


def as_markdown(text: str) -> str:
    """A docstring is plain text, but for its `code` and the pages that it names."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"[\\*_|\[\]]", r"\\\g<0>", p).replace("<", "&lt;") for p in parts[::2]]
    return re.sub(r"docs/([\w-]+\.md)", r"[\g<0>](\1)", "".join(parts))


def describe_call(name: str, function: Callable[..., Any]) -> Iterator[str]:
    text, parameters = inspect.getdoc(function) or "", inspect.signature(function).parameters
    yield f"```python\n{spell_signature(name, function)}\n```"
    yield as_markdown(ARGUMENT.sub("", text))
    yield "\n".join(
        f"- **`{argument}`**"
        + (f" (`{spell_type(parameters[argument].annotation)}`)" if argument in parameters else "")
        + f": {as_markdown(' '.join(meaning.split()))}"
        for argument, meaning in ARGUMENT.findall(text)
    )


def list_public_members() -> set[str]:
    text = "".join((DOCS / page).read_text() for page in PAGES_OF_MEMBERS)
    return {*re.findall(r"`(?:\w+\.)?(\w+)(?:\(.*?\))?`", text), "__call__"}


def list_attributes(kind: type) -> dict[str, Any]:
    """The public fields and properties, with their types."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {each.name: get_type_hints(kind)[each.name] for each in fields}
    for name, member in inspect.getmembers(kind, lambda each: isinstance(each, property)):
        found[name] = inspect.signature(member.fget).return_annotation
    public = list_public_members()
    return {name: annotation for name, annotation in found.items() if name in public}


def collect_classes(annotation: Any, found: list[type]) -> None:
    """Add those of the package that an annotation leads to, also through their attributes."""
    inner = list(get_args(annotation))
    if is_ours(annotation) and annotation not in found:
        found.append(annotation)
        inner += [*getattr(annotation, "__orig_bases__", ()), *list_attributes(annotation).values()]
    for each in inner:
        collect_classes(each, found)


def describe_class(kind: type) -> Iterator[str]:
    yield f"### {kind.__name__} {{ #class-{kind.__name__.lower()} }}"
    for base in getattr(kind, "__orig_bases__", ()):
        yield f"A `{spell_type(base)}`."
    # A dataclass without a docstring is given its signature as one.
    if kind.__doc__ and not kind.__doc__.startswith(f"{kind.__name__}("):
        yield as_markdown(inspect.cleandoc(kind.__doc__))
    if attributes := list_attributes(kind):
        rows = [f"| `{name}` | `{spell_type(each)}` |" for name, each in attributes.items()]
        yield "\n".join(["| attribute | type |", "|---|---|", *rows])
    public = list_public_members()
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if name in public and method.__doc__:
            yield f"#### `{kind.__name__}.{name}`"
            call = kind.__name__.lower() + ("" if name == "__call__" else f".{name}")
            yield from describe_call(call, method)


def describe_error(error: type) -> str:
    bases = " and ".join(f"`{base.__name__}`" for base in error.__bases__)
    meaning = " ".join((error.__doc__ or "").split())
    return f"| `{error.__name__}` | {bases} | {as_markdown(meaning)} |"


def describe_package() -> Iterator[str]:
    public = {f"domains.{name}": getattr(nm.domains, name) for name in nm.domains.__all__}
    public |= {name: getattr(nm, name) for name in nm.__all__}
    public |= {f"terms.{name}": getattr(nm.terms, name) for name in nm.terms.__all__}
    sections: dict[str, list[str]] = {"Meshes": [], "Problems": ["Problem"], "Solving": []}
    classes: list[type] = [nm.Result]
    for name, function in public.items():
        if inspect.isfunction(function):
            returned = inspect.signature(function).return_annotation
            if is_mesh(returned):
                sections["Meshes"].append(name)
            elif returned is nm.Problem or name.startswith("terms."):
                sections["Problems"].append(name)
            else:
                sections["Solving"].append(name)
                collect_classes(returned, classes)
    for title, names in sections.items():
        yield f"## {title}"
        for name in names:
            yield f"### `{name}`"
            yield from describe_call(f"nm.{name}", public[name])
    yield "## Returned objects"
    for kind in classes:
        yield from describe_class(kind)
    yield "## Errors and warnings"
    errors = [each for each in public.values() if is_ours(each) and issubclass(each, Exception)]
    rows = map(describe_error, errors)
    yield "\n".join(["| class | derives from | meaning |", "|---|---|---|", *rows])


def on_page_markdown(markdown: str, **_: object) -> str:
    if MARKER not in markdown:
        return markdown
    return markdown.replace(MARKER, "\n\n".join(describe_package()))
