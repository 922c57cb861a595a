"""A slice of the random problems of `make campaigns`, judged by a solver that is not ours."""

import json

import pytest
from cases import FIRST_LATER, FIRST_MIXTURE, FIRST_NONLOCAL, draw, family_of

from nmom_fem.cli.main import main

SOLVED_FAMILIES = ("ground", "source", "mass", "soliton", "minimum")
NUMBERS = [n for n in range(400, 440) if family_of(n).__name__ in SOLVED_FAMILIES]
STUDIES = [
    835,
    1003,
    41435,
    42459,
    82179,
    1002013,
    1005006,
    *(n for n in range(400, 440) if family_of(n).__name__ in ("states", "fold", "tree")),
    *range(FIRST_LATER, FIRST_LATER + 5),
    *range(FIRST_NONLOCAL, FIRST_NONLOCAL + 6),
    *range(FIRST_MIXTURE, FIRST_MIXTURE + 4),
]
NEAR_A_FOLD = [31473, 31497]


@pytest.mark.serial
@pytest.mark.parametrize(
    "number", NUMBERS + NEAR_A_FOLD + [pytest.param(n, marks=pytest.mark.slow) for n in STUDIES]
)
def test_random_problem(number, capfd):
    _, case = draw(number)
    status = main([*map(str, case.arguments), "--json", "--quiet"])
    if case.judge is None:
        assert status == 2
    else:
        assert status == 0
        assert case.judge(json.loads(capfd.readouterr().out)) is None
