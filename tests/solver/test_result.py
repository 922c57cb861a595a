"""What a script or a notebook can do with a result."""

import launch
import numpy as np
import pytest
from exact import INTERVAL
from matplotlib.figure import Figure
from matplotlib.image import imread
from mpi4py import MPI
from pytest import approx

import nmom_fem as nm

IS_ROOT = MPI.COMM_WORLD.rank == 0


@pytest.fixture(scope="module")
def soliton():
    return nm.solve(nm.power(nm.domains.line(), 3, a=1), starts=1)


def test_values_at_points(soliton):
    x = np.linspace(-3, 3, 7)
    assert soliton(x[:, None]) == approx(2**0.5 / np.cosh(x), abs=1e-3)
    assert soliton([[1e6]]) == [0]
    bounded = nm.solve(nm.henon(nm.domains.interval(), 3), starts=1)
    assert np.isnan(bounded([[1], [1.01]])).tolist() == [False, True]
    with pytest.raises(nm.InputError, match="shape"):
        soliton(np.zeros((2, 2, 2)))


def test_plot_draws_on_rank_0(soliton):
    ax = Figure().subplots()
    assert soliton.plot(ax) is (ax if IS_ROOT else None)
    heights = [max(line.get_ydata()) for line in ax.lines]
    assert max(heights, default=None) == (approx(2**0.5, rel=1e-3) if IS_ROOT else None)


def test_table_escapes_the_users_text():
    result = nm.solve(nm.power(nm.domains.interval(), 3, g="1 + (x<-2)"), starts=1)
    assert "x&lt;-2" in result._repr_html_() and f"{INTERVAL:.6f}"[:-1] in result._repr_html_()


def test_sweep_over_a_named_number():
    mesh = nm.domains.interval()

    def problem_at(value):
        return nm.power(mesh, 3, g="lambda", constants={"lambda": value})

    points = nm.sweep(problem_at, [1, 2], parameter="lambda", starts=1)
    assert [point.result.energy for point in points] == approx([INTERVAL, INTERVAL / 2])
    ax = points.plot(Figure().subplots())
    assert ax is None if not IS_ROOT else ax.get_xlabel() in ("lambda", "λ")


@pytest.mark.serial
def test_pictures_ignore_the_users_matplotlib_settings(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfigure.facecolor: red\n")
    environment = {"MPLBACKEND": "module://no_such_backend", "MATPLOTLIBRC": tmp_path}
    command = ["solve", "henon", "--p", 3, "--domain", "interval", "--out", tmp_path / "out"]
    done = launch.cli(*command, env=environment)
    assert done.returncode == 0, done.stderr
    assert imread(tmp_path / "out/solution.png")[0, 0].tolist() == [1, 1, 1, 1]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_failed_picture_costs_no_numbers(soliton, shared_tmp, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: 1 / 0)
    soliton.write(shared_tmp)
    assert nm.load(shared_tmp).energy == soliton.energy
    assert not (shared_tmp / "solution.png").exists()
