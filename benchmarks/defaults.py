"""Whole default commands, with their search and verification, beside what people use instead."""

import shlex

from cases import CUBE, SQUARE, alternative, nmom, poisson_by_hypre
from report import Report
from timing import in_turns

_SQUARE, _CUBE, _FOURIER = "hypre on the square", "hypre on the cube", "Fourier on 48³ points"
_CONDENSATE = "solve gpe --interaction 200 --domain space --accuracy 1e-6"
_SKEW_TRAP = "(x^2 + 1.7*y^2 + 2.9*z^2)/2 + 0.3*x*y + 0.2*y*z + 0.1*x"
_LARGE = "solve henon --p 3 --l 2 --cells 1000"
_ONE_RANK, _TWO_RANKS = "one rank", f"{_LARGE}, on two ranks"
_RUNS = {
    "solve henon --p 3 --l 2 --cells 500": _SQUARE,
    "solve henon --p 3 --l 2 --domain cube --cells 40": _CUBE,
    _CONDENSATE: _FOURIER,
    f'{_CONDENSATE} --trap "{_SKEW_TRAP}"': _SQUARE,
    "solve power --p 3 --a 1 --domain space --accuracy 1e-6": _SQUARE,
    "solve gpe --interaction 500 --rotation 0.7 --accuracy 1e-5": _SQUARE,
    "states gpe --interaction 400 --domain line --count 4": _SQUARE,
}


def defaults(report: Report) -> None:
    commands = {
        _SQUARE: poisson_by_hypre("square", *SQUARE),
        _CUBE: poisson_by_hypre("cube", *CUBE),
        _FOURIER: alternative("fourier", "--interaction", 200, "--points", 48),
    }
    commands |= {run: nmom(*shlex.split(run)) for run in _RUNS}
    commands |= {_ONE_RANK: nmom(*_LARGE.split()), _TWO_RANKS: nmom(*_LARGE.split(), ranks=2)}
    found = {name: each.seconds for name, each in in_turns(commands, report.rounds).items()}
    rows = [
        {"run": run, "seconds": found[run], "over": by, "ratio": found[run] / found[by]}
        for run, by in (_RUNS | {_TWO_RANKS: _ONE_RANK}).items()
    ]
    report.table("defaults", rows)
