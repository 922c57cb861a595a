"""Smooth ground states in space, on a few hexahedra of a high degree."""

import numpy as np
import pytest
from exact import CONDENSATES, WHOLE_SPACE, error
from pytest import approx

import nmom_fem as nm
from nmom_fem.domains import space
from nmom_fem.problem.geometry.whole_space import spectral
from nmom_fem.problem.geometry.whole_space.density import Density
from nmom_fem.problem.geometry.whole_space.tail import Tail
from nmom_fem.solver.pipeline import fit_extent
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings

slow = pytest.mark.slow


def cells_of(result):
    return result.u.function_space.mesh.topology.cell_name()


@pytest.mark.lengthy
def test_a_skew_trap_has_the_sum_of_its_frequencies():
    trap = "(x^2 + 1.7*y^2 + 2.9*z^2)/2 + 0.3*x*y + 0.2*y*z"
    stiffness = [[1, 0.3, 0], [0.3, 1.7, 0.2], [0, 0.2, 2.9]]
    result = nm.solve(nm.gpe(space(), trap), accuracy=1e-5)
    exact = np.sqrt(np.linalg.eigvalsh(stiffness)).sum() / 2
    assert error(result, exact) <= result.error_estimate <= 1e-5
    assert (cells_of(result), result.morse_index, result.warnings) == ("hexahedron", 0, [])


@slow
def test_the_soliton_slides_in_three_directions():
    result = nm.solve(nm.power(space(), 3, a=1), accuracy=1e-6)
    assert error(result, WHOLE_SPACE[2].energy) <= result.error_estimate <= 1e-6
    assert (cells_of(result), result.morse_index, result.nullity) == ("hexahedron", 1, 3)


@slow
def test_a_condensate_is_stored_and_goes_on_to_more_digits(shared_tmp):
    problem, out = nm.gpe(space(), interaction=200), shared_tmp / "rough"
    rough = nm.solve(problem, accuracy=1e-4, out=out)
    points = np.array([[0.3, -1.1, 2.0], [0, 0, 0]])
    assert nm.load(out)(points) == approx(rough(points), rel=1e-12)
    fine = nm.solve(problem, accuracy=1e-6, restart=out)
    assert error(fine, CONDENSATES[-1].energy) <= fine.error_estimate <= 1e-6


@slow
def test_the_ripples_beside_a_wide_cloud_are_no_slow_tail():
    full, radial = (nm.gpe(mesh, "r^2/6", 1700) for mesh in (space(), space(radial=3)))
    result, known = nm.solve(full, accuracy=1e-5), nm.solve(radial, accuracy=1e-9).energy
    assert error(result, known) <= result.error_estimate and cells_of(result) == "hexahedron"


@slow
def test_a_tail_that_they_cannot_hold_is_left_to_tetrahedra():
    problem = nm.power(space(), 3, g="3/(1+r^2)").prepared()
    with Run(problem.mesh.comm, Settings(accuracy=1e-2)) as run:
        fitted = fit_extent(run, problem, may_choose_cells=True)
    assert fitted.mesh.topology.cell_name() == "tetrahedron"
    assert min(fitted.mesh.labels.source["box"]) > 100


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_the_slopes_of_a_tail_add_up_to_its_stiffness_on_any_cells(cell_type):
    u = nm.power(nm.domains.plane(60, size=6, cell_type=cell_type), 3, a=1).u
    u.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / 2))
    assert Tail(u)._stiffness == approx(np.pi, rel=0.01)


@slow
@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
def test_walls_that_are_too_near_move_out_unless_they_were_given(monkeypatch):
    monkeypatch.setattr(spectral, "_SPARE_DECADES", -1.0)
    result = nm.solve(nm.gpe(space()), accuracy=1e-5)
    assert error(result, 1.5) <= result.error_estimate <= 1e-5
    held = nm.solve(nm.gpe(space(size=3)), accuracy=1e-5)
    assert held.problem["box"] == [3, 3, 3] and "give a larger size" in " ".join(held.warnings)


@slow
def test_ripples_at_walls_that_were_given_are_refined_away():
    result = nm.solve(nm.gpe(space(size=6), interaction=200), accuracy=1e-6)
    assert error(result, CONDENSATES[-1].energy) <= 1e-6 and result.warnings == []


@slow
def test_cells_that_were_chosen_keep_their_kind():
    result = nm.solve(nm.gpe(space(cell_type="tetrahedron")), accuracy=1e-2)
    assert cells_of(result) == "tetrahedron"


@pytest.mark.parametrize(
    ("trap", "is_analytic"),
    [
        ("r^2/2 + 3*exp(-(x - 1)^2)", True),
        ("sqrt(1 + x^2) + y^2 + z^2", True),
        ("r", False),
        ("-1/r", False),
        ("r^2 + abs(x)", False),
        ("r^2 + (x > 0)", False),
    ],
)
def test_only_analytic_coefficients_qualify(trap, is_analytic):
    problem = nm.gpe(space(2), trap, 1)
    assert spectral.is_analytic(problem, Density(problem)) == is_analytic
