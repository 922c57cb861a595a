"""Mixtures, magnetic fields and axial symmetry from the command line, against reference values."""

import json

import launch
import pytest
from exact import DIPOLAR, FIELDS
from pytest import approx

AXISYMMETRIC = {f"{words} --axisymmetric": known for words, known in DIPOLAR.items()}
KNOWN = FIELDS | AXISYMMETRIC


@pytest.mark.serial
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "ranks",
    [pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.exhaustive)],
)
@pytest.mark.parametrize("words", KNOWN)
def test_reference(words, ranks):
    done = launch.cli(
        "solve", *words.split(), "--accuracy", 1e-6, "--json", ranks=ranks, timeout=300
    )
    assert done.returncode == 0, done.stderr
    result, (energy, facts) = json.loads(done.stdout), KNOWN[words]
    last_digit = 10.0 ** -len(str(energy).partition(".")[2])
    assert abs(result["energy"] - energy) < result["error_estimate"] * energy + last_digit
    assert result["error_estimate"] < 1e-6 and result["warnings"] == []
    for name, value in facts.items():
        assert result[name] == approx(value, rel=3e-5)
