"""A slice of the random problems of `make campaigns`, judged by a solver that is not ours."""

import json

import pytest
from cases import FAMILIES, draw

from nmom_fem.cli.main import main

SOLVED_FAMILIES = ("ground", "source", "mass", "soliton")
NUMBERS = [n for n in range(400, 440) if FAMILIES[n % len(FAMILIES)].__name__ in SOLVED_FAMILIES]


@pytest.mark.serial
@pytest.mark.parametrize("number", NUMBERS)
def test_random_problem(number, capfd):
    _, case = draw(number)
    status = main([*map(str, case.arguments), "--json", "--quiet"])
    if case.judge is None:
        assert status == 2
    else:
        assert status == 0
        assert case.judge(json.loads(capfd.readouterr().out)) is None
