"""The paper's Section 5.4.1: ground states of the NLSE and of the Hénon equation.

    mpirun -n 2 python3 demos/paper/profiles.py

Each figure comes with a table. Morse index 1 shows that a state is a minimum on the Nehari
manifold; an asymmetry μ of 0 shows that it has the symmetry of its domain.
"""

from pathlib import Path

import numpy as np
from common import RESULTS, Row, options, report
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpi4py import MPI

import nmom_fem as nm
from nmom_fem.plots.saving import write_gallery, write_picture
from nmom_fem.problem.fields import Field

DEGREE = 4
NLSE_CASES = [(4, -4), (4, 10), (4, 50), (10, 4), (25, 4), (45, 4)]  # ω, λ
INTERVAL_CASES = {2: [0, 1, 2, 3, 4], 3: [0, 1, 2, 3, 4]}  # p: values of l
DISK_CASES = [(2, 1.7), (2, 1.8), (2, 2), (3, 0.5), (3, 0.6), (3, 1)]  # p, l


def ground_state(problem: nm.Problem, quick: bool) -> nm.Result:
    """One start is the paper's own. Verification adds the Morse index and the error estimate."""
    return nm.solve(problem, starts=1, tol=1e-9, verify=not quick)


def facts(result: nm.Result) -> Row:
    names = ("energy", "max_value", "asymmetry", "morse_index", "error_estimate", "status")
    return {name: getattr(result, name) for name in names}


def draw_profiles(path: Path, states: dict[int, nm.Result], title: str) -> None:
    x = np.linspace(-1, 1, 801)
    curves = {ell: state(x) for ell, state in states.items()}

    def draw() -> Figure:
        figure = Figure(figsize=(6.8, 4.2), layout="constrained")
        axes = figure.add_subplot(xlabel="x", ylabel="u", title=title)
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.85, len(curves))))
        for ell, values in curves.items():
            axes.plot(x, values, label=f"l = {ell}")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    write_picture(MPI.COMM_WORLD, path, draw)


def nlse_on_square(out: Path, quick: bool) -> None:
    mesh = nm.domains.square(16 if quick else 32, cell_type="quadrilateral")
    cases = NLSE_CASES[:2] if quick else NLSE_CASES
    states = {case: ground_state(nm.nlse(mesh, *case, degree=DEGREE), quick) for case in cases}
    titles = [f"ω = {omega}, λ = {shift}" for omega, shift in states]
    write_gallery(out / "nlse.png", [state.u for state in states.values()], titles, Field())
    rows = [{"omega": w, "lambda": shift, **facts(state)} for (w, shift), state in states.items()]
    report("The NLSE on the square", rows, out / "nlse.csv")


def henon_on_interval(out: Path, quick: bool) -> None:
    mesh, rows = nm.domains.interval(128), []
    for p, exponents in ({3: [1, 2]} if quick else INTERVAL_CASES).items():
        states = {
            ell: ground_state(nm.henon(mesh, p, ell, degree=DEGREE), quick) for ell in exponents
        }
        draw_profiles(out / f"henon_interval_p{p}.png", states, f"Hénon on the interval, p = {p}")
        rows += [{"p": p, "l": ell, **facts(state)} for ell, state in states.items()]
    report("Hénon on the interval", rows, out / "henon_interval.csv")


def henon_on_disk(out: Path, quick: bool) -> None:
    mesh = nm.domains.disk(12 if quick else 32, geometry_degree=DEGREE)
    cases = [(2, 1.7), (3, 1)] if quick else DISK_CASES
    states = {case: ground_state(nm.henon(mesh, *case, degree=DEGREE), quick) for case in cases}
    titles = [f"p = {p}, l = {ell}" for p, ell in states]
    write_gallery(out / "henon_disk.png", [state.u for state in states.values()], titles, Field())
    rows = [{"p": p, "l": ell, **facts(state)} for (p, ell), state in states.items()]
    report("Hénon on the disk", rows, out / "henon_disk.csv")


def main(out: Path, quick: bool = False) -> None:
    nlse_on_square(out, quick)
    henon_on_interval(out, quick)
    henon_on_disk(out, quick)


if __name__ == "__main__":
    main(**options(__doc__, RESULTS / "profiles"))
