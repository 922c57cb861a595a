"""Pictures show the function, its domain and the user's text as they are."""

import numpy as np
import pytest
from dolfinx import fem
from fields import MESHES, WORLD, function_on, sphere, wave
from matplotlib.figure import Figure
from matplotlib.image import imread

from nmom_fem import domains
from nmom_fem.errors import InputError
from nmom_fem.plots import sampling, solutions
from nmom_fem.plots.panels import Scale
from nmom_fem.plots.saving import (
    save_figure,
    write_gallery,
    write_history,
    write_solution,
)
from nmom_fem.problem.fields import ComplexField, Field

AWKWARD = r"$\nosuchcommand{ $ 50% <b> 波"
RECORD = {"problem": {"title": AWKWARD}, "energy": 1.5, "converged": False}


def shared_views(u):
    return WORLD.bcast(sampling.sample_views(u))


def enclosed_area(loops):
    return abs(sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in map(np.transpose, loops))) / 2


def colourful_share(path):
    return np.mean(np.ptp(imread(path)[..., :3], axis=2) > 0.1)


@pytest.mark.parametrize(
    ("build", "loops", "area"),
    [
        (lambda: domains.annulus(12), 2, 0.75 * np.pi),
        (lambda: domains.lshape(4, cell_type="quadrilateral"), 1, 3),
        (lambda: MESHES["ghosted"](WORLD), 1, 4),
        (lambda: MESHES["two cells"](WORLD), 1, 4),
    ],
)
def test_the_outline_is_closed_and_leaves_holes_open(build, loops, area):
    ((section,),) = shared_views(function_on(build(), 2))
    assert len(section.outline) == loops
    assert all(np.array_equal(loop[0], loop[-1]) for loop in section.outline)
    assert enclosed_area(section.outline) == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_solid_is_cut_through_its_peak(sign):
    top = np.array([0.5, 0.0, -0.25])
    u = function_on(domains.cube(2), 2, lambda x: sign * (9 - ((x - top) ** 2).sum(axis=1)))
    (cuts,) = shared_views(u)
    assert [cut.caption for cut in cuts] == ["z = −0.25", "y = 0", "x = 0.5"]
    for cut in cuts:
        assert np.abs(cut.samples).max() == pytest.approx(9, abs=1e-9)
        assert enclosed_area(cut.outline) == pytest.approx(4, rel=1e-3)


def test_the_parts_of_a_complex_curve_are_sampled_at_the_same_places():
    u = fem.Function(fem.functionspace(domains.interval(40), ("Lagrange", 4, (2,))))
    u.interpolate(lambda x: (1 + x[0] ** 2) * np.array([np.cos(9 * x[0]), np.sin(9 * x[0])]))
    panels, summary = (
        sampling.sample_fields(u, ComplexField()),
        sampling.sample_summary(u, ComplexField()),
    )
    if WORLD.rank == 0:
        for curve in (*panels["density"], summary["density"]):
            assert curve.values == pytest.approx((1 + curve.x**2) ** 2, rel=2e-3)


def test_a_fine_surface_is_thinned_but_stays_closed(monkeypatch):
    monkeypatch.setattr(sampling, "_SHELL_PIECES", 100)
    monkeypatch.setattr(sampling, "_SHELL_VOXELS", {2: 8.37})
    ((shell,),) = shared_views(function_on(sphere(WORLD, 12), 1))
    edges = shell.simplices[:, 1:] - shell.simplices[:, :1]
    assert len(edges) < 12**3 / 2
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1).sum() / 2
    assert area == pytest.approx(4 * np.pi, rel=0.1)
    np.testing.assert_allclose(shell.values, wave(shell.simplices.mean(axis=1)), atol=0.1)


@pytest.mark.parametrize(
    ("name", "degree", "least_colour"),
    [("interval", 3, 0.002), ("disk", [1, 2], 0.15), ("hexahedra", 2, 0.15), ("sphere", 2, 0.05)],
)
def test_a_solution_is_drawn(name, degree, least_colour, shared_tmp):
    write_solution(shared_tmp / "u.png", function_on(MESHES[name](WORLD), degree), RECORD)
    assert colourful_share(shared_tmp / "u.png") > least_colour


def test_a_broken_iterate_still_gets_a_picture(shared_tmp):
    u = function_on(MESHES["triangles"](WORLD), 1, lambda x: np.full(len(x), np.nan))
    write_solution(shared_tmp / "u.png", u, {"energy": np.nan, "converged": False})
    assert 0 < colourful_share(shared_tmp / "u.png") < 0.1


def test_a_gallery_is_drawn(shared_tmp):
    curve, plane = (function_on(MESHES[name](WORLD), 2) for name in ("interval", "triangles"))
    write_gallery(shared_tmp / "gallery.png", [curve, plane], [AWKWARD, "b"], Field())
    height, width, _ = imread(shared_tmp / "gallery.png").shape
    assert height < width
    assert colourful_share(shared_tmp / "gallery.png") > 0.02


@pytest.mark.serial
@pytest.mark.parametrize("energies", [[], [2.0], [102.0, 3.0, 2.0], [3.0, np.nan]])
def test_a_history_of_any_length_is_drawn_and_marked(energies, tmp_path):
    rows = [{"iteration": i, "energy": e, "gradient_norm": 0.1} for i, e in enumerate(energies)]
    figure = solutions.history_figure(rows, RECORD)
    assert figure.get_suptitle() == f"{AWKWARD}\nenergy 1.5, not converged"
    if len(energies) == 3:
        np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), [2, 0, np.nan])
    write_history(tmp_path / "history.png", rows, RECORD)
    assert colourful_share(tmp_path / "history.png") > 0


def test_only_a_real_change_of_sign_gets_diverging_colours():
    assert Scale.fitting([np.array([-1e-4, 1.0])]).colours.name == "viridis"
    scale = Scale.fitting([np.array([-0.3, 1.0])])
    assert scale.colours.name == "RdBu_r"
    assert scale.levels[0] == pytest.approx(-scale.levels[-1])


def test_the_suffix_chooses_the_format(tmp_path):
    save_figure(Figure(), tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text()
    with pytest.raises(InputError, match="png"):
        save_figure(Figure(), tmp_path / "a.doc")
