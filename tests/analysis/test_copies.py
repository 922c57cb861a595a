"""Solutions are told apart by their shapes and by the problem's symmetries, not by energy alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nmom_fem as nm
from nmom_fem import domains
from nmom_fem.analysis.symmetry.copies import are_copies, look_alike, take_signature
from nmom_fem.analysis.symmetry.symmetries import Symmetries, is_even
from nmom_fem.levels.level import Level
from nmom_fem.problem.geometry.motions import Outline


def bump(level, centre, widths=(0.2, 0.2)):
    offsets = (level.assembler.nodes[0][:, :2] - centre) / widths
    return level.assembler.constrained(np.exp(-(offsets**2).sum(axis=1)))


@pytest.mark.parametrize(
    ("g", "centre", "is_copy"),
    [("1", (0.1, -0.4), True), ("1", (0.1, 0.1), False), ("2 + x/9", (0.1, -0.4), False)],
    ids=["turned", "moved", "turned where that is no symmetry"],
)
def test_a_copy_needs_a_symmetry(g, centre, is_copy):
    with Level(nm.power(domains.square(24), 3, g=g, degree=3)) as level:
        first, second = (take_signature(level, bump(level, at)) for at in ((0.4, 0.1), centre))
        assert look_alike(first, second, 1e-5)
        assert are_copies(Symmetries(level), first, second, 1e-5, []) == is_copy


def test_equal_energies_and_masses_are_not_enough():
    with Level(nm.henon(domains.square(24), 3, degree=3)) as level:
        shapes = [(0.2, 0.2), (0.25, 0.16), (0.16, 0.25)]
        circle, wide, tall = (take_signature(level, bump(level, (0, 0), each)) for each in shapes)
    assert look_alike(wide, tall, 1e-5)
    assert not look_alike(wide, circle, 1e-5)


@pytest.mark.parametrize(("potential", "even"), [("u^4 + u^6", True), ("u^4 + u^3/1e3", False)])
def test_the_sign_counts_only_where_the_energy_sees_it(potential, even):
    with Level(nm.general(domains.square(8), potential)) as level:
        x = bump(level, (0, 0))
        assert is_even(level, x) == even
        assert look_alike(take_signature(level, x), take_signature(level, -x), 1e-5) == even


@pytest.mark.lengthy
def test_a_system_lists_a_component_of_either_sign_once():
    def energy(u):
        quartic = (u[0] ** 4 + u[1] ** 4 + u[0] ** 2 * u[1] ** 2) / 4
        return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - quartic

    V = fem.functionspace(domains.interval(32), ("Lagrange", 3, (2,)))
    found = nm.states(nm.Problem(V, energy=energy, dirichlet="all"), 3)
    ratios = [result.energy / found[0].energy for result in found]
    # (w, 0), and (w, ±w) √(2/3); the next changes sign.
    assert ratios[:2] == pytest.approx([1, 4 / 3], rel=1e-6) and ratios[2] > 10


@pytest.mark.parametrize("centre", [0.0, 0.3, -7.1, 1e5 / 3])
def test_rounding_hides_no_mirror_of_an_interval(centre):
    for cells in (7, 50, 333):
        mesh = domains.interval(cells)
        mesh.geometry.x[:, 0] = centre + np.sinh(2.2 * mesh.geometry.x[:, 0]) / 3
        outline = Outline(mesh)
        assert outline.is_kept(outline.point_group[0])
        assert not outline.is_kept(lambda x: x + np.array([1e-5, 0, 0]))
