import json
import os
from argparse import ArgumentTypeError

import launch
import pytest

from nmom_fem.cli import values

pytestmark = pytest.mark.serial


def test_a_number_may_be_a_fraction():
    assert values.number("7/3") == 7 / 3
    assert values.numbers("−1/4, 1.5 / 2") == [-0.25, 0.75]
    assert values.numbers("3/2:5/2:3") == [1.5, 2, 2.5]


@pytest.mark.parametrize(
    ("text", "words"), [("1/0", "finite"), ("7/", "7/3"), ("1/2/3", "7/3"), ("sqrt(2)", "2.5")]
)
def test_other_spellings_are_answered(text, words):
    with pytest.raises(ArgumentTypeError, match=words):
        values.number(text)


def test_a_folder_named_in_latin_1(tmp_path):
    out = tmp_path / os.fsdecode("résultats".encode("latin-1"))
    done = launch.cli("solve", "henon", "--p", "7/3", "--domain", "interval", "--out", out)
    assert done.returncode == 0, done.stderr
    assert json.loads((out / "result.json").read_text())["problem"]["p"] == 7 / 3
