"""The keywords that the named equations share. Light enough for `--help`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, TypedDict

from nmom_fem.keywords import Keyword


class SharedOptions(TypedDict, total=False):
    degree: Annotated[int, Keyword("The degree of the Lagrange elements, 1 to 8.", 2, "K")]
    dirichlet: Annotated[
        str | int | Iterable[str | int],
        Keyword(
            "Where u is held: all, none, or boundary names or numbers. The rest is Neumann.",
            "all",
            "WHERE",
        ),
    ]
    constants: Annotated[
        Mapping[str, float] | None, Keyword("Named numbers for the formulas.", None, "NAME=VALUE")
    ]
    kirchhoff: Annotated[float | None, Keyword("B, which adds (B/4)(∫|∇u|²)² to E.", None, "B")]
    coulomb: Annotated[
        float | None,
        Keyword(
            "C, which adds (C/4)∫φ|u|² to E, with -Δφ = |u|²; for gpe twice that. C < 0 attracts.",
            None,
            "C",
        ),
    ]
    vector_potential: Annotated[
        Sequence[Any] | None,
        Keyword("A, as a coefficient for each axis: ∇ becomes ∇ - iA, and u complex.", None, "A"),
    ]
    winding: Annotated[
        int | None,
        Keyword(
            "M, for u = f exp(iMθ) on a mesh that is axisymmetric, or radial in 2D.", None, "M"
        ),
    ]


class EquationOptions(SharedOptions, total=False):
    boundary_value: Annotated[
        Any,
        Keyword("u on the Dirichlet boundary, as a coefficient; 0 if left out.", None, "FORMULA"),
    ]
    mass: Annotated[float | None, Keyword("Seek the least energy with this ∫u².", None, "M")]


_Reserved = TypedDict(
    "_Reserved", {"lambda": Annotated[float, Keyword("The same as lambda_.")]}, total=False
)


class NlseOptions(EquationOptions, _Reserved):
    pass
