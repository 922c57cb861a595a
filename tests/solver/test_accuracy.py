"""The error estimate is honest, and `accuracy` delivers."""

import pytest
from exact import CORNER_SPIKE, HENON, NARROW_WELL, NLSE, error

import nmom_fem as nm

EVERY_CASE = [*HENON.values(), *NLSE, NARROW_WELL, CORNER_SPIKE]
EVERY_REQUEST = [
    (case, accuracy)
    for case in EVERY_CASE
    for accuracy in ([1e-4] if case.domain in ("ball", "cube") else [1e-4, 1e-6, 1e-8])
]


def check_estimate(result, case):
    """Between a third of the true error and 30 times it, as far as that is known."""
    found = error(result, case.energy)
    assert (found - case.within) / 3 < result.error_estimate < 30 * (found + case.within)


def check_request(result, case, accuracy):
    assert error(result, case.energy) < accuracy + case.within
    assert result.error_estimate < accuracy
    assert result.morse_index == 1
    check_estimate(result, case)


@pytest.mark.parametrize(
    "key", [("interval", 3, 2), ("square", 1.5, 0.5), ("disk", 1.1, 0), ("lshape", 3, 0)], ids=str
)
@pytest.mark.parametrize("cells", [16, 32])
def test_estimate(key, cells):
    check_estimate(nm.solve(HENON[key].problem(cells), starts=1), HENON[key])


@pytest.mark.parametrize(
    ("key", "accuracy"),
    [
        (("interval", 2, 3), 1e-8),
        (("disk", 3, 0.5), 1e-8),
        (("square", 4, 3), 1e-6),
        (("lshape", 3, 0), 1e-6),
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_request_is_met_from_a_coarse_mesh(key, accuracy):
    result = nm.solve(HENON[key].problem(8), accuracy=accuracy)
    check_request(result, HENON[key], accuracy)
    assert result.adaptation[-1]["cells"] > result.adaptation[0]["cells"]
    assert result.dofs < 40_000


def test_errors_of_quadrature_that_cancel_by_chance_still_count():
    case = HENON["square", 1.5, 1]
    check_estimate(nm.solve(case.problem(32, 4), starts=1), case)


def test_quadrilaterals_are_refined_uniformly_and_say_so():
    case = HENON["square", 3, 0]
    result = nm.solve(case.problem(4, 4, cell_type="quadrilateral"), accuracy=1e-7, starts=1)
    check_request(result, case, 1e-7)
    assert any("refined uniformly" in warning for warning in result.warnings)


@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
@pytest.mark.lengthy
def test_memory_limit_gives_the_best_result_so_far():
    case = HENON["lshape", 3, 0]
    result = nm.solve(case.problem(8), accuracy=1e-10, memory_limit=0.005)
    assert (result.converged, result.status, result.morse_index) == (False, "memory_limit", 1)
    assert 1e-10 < abs(result.energy / case.energy - 1) < result.error_estimate < 1e-2
    assert any("was not reached" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("case", EVERY_CASE, ids=str)
def test_every_default_run(case):
    result = nm.solve(case.problem())
    check_estimate(result, case)
    assert (result.morse_index, error(result, case.energy) < 1e-3) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "accuracy"), EVERY_REQUEST, ids=str)
def test_every_request(case, accuracy):
    check_request(nm.solve(case.problem(), accuracy=accuracy), case, accuracy)


# -u″ = (1 + 4 (x > c)) u³ on the interval, by ODE shooting. The second jump is just beside a node.
JUMPS = {0.2: 0.7847142558, 0.25005: 0.8724006052}


def with_jump(place):
    return nm.power(nm.domains.interval(), 3, g=f"1 + 4*(x > {place})")


@pytest.mark.parametrize("place", JUMPS)
def test_estimate_sees_a_jump_inside_a_cell(place):
    result = nm.solve(with_jump(place), starts=1)
    assert 1e-5 < error(result, JUMPS[place]) < result.error_estimate < 1e-2
    assert any("jumps inside cells" in warning for warning in result.warnings)


def test_jump_at_a_node_costs_nothing():
    result = nm.solve(with_jump(0.25), starts=1)
    assert (result.error_estimate < 1e-8, result.warnings) == (True, [])


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
@pytest.mark.parametrize(
    ("accuracy", "status"), [(1e-6, "converged"), (1e-10, "accuracy_not_reached")]
)
def test_refining_toward_a_jump_keeps_the_best_round(accuracy, status):
    result = nm.solve(with_jump(0.2), starts=1, accuracy=accuracy)
    assert (result.status, result.morse_index) == (status, 1)
    assert abs(result.energy / JUMPS[0.2] - 1) < min(1e-6, 3 * result.error_estimate)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("cells", "g", "is_widened"), [(None, 1, True), (48, 1, False), (None, "1 + (x > 1/32)", False)]
)
def test_only_a_default_mesh_without_jumps_gets_wider_cells(cells, g, is_widened):
    result = nm.solve(nm.power(nm.domains.square(cells), 3, g=g), accuracy=1e-7, starts=1)
    first, second, *_ = result.adaptation
    assert (second["cells"] < first["cells"]) == is_widened
    assert second["degree"] > first["degree"]
    if g == 1:
        check_request(result, HENON["square", 3, 0], 1e-7)


@pytest.mark.lengthy
def test_a_default_mesh_that_a_script_has_moved_keeps_its_domain():
    mesh = nm.domains.square()
    mesh.geometry.x[:] *= 1 + 1e-7
    result = nm.solve(nm.henon(mesh, 3), accuracy=1e-8, starts=1)
    assert error(result, HENON["square", 3, 0].energy / (1 + 1e-7) ** 2) < 1e-8


@pytest.mark.slow
def test_a_sliding_spike_has_no_other_candidates_and_does_not_wander():
    result = nm.solve(nm.power(nm.domains.square(), 3, a=1e4), accuracy=1e-5)
    assert result.energy == pytest.approx(1e4 * 5.850448262, rel=1e-5)
    assert not any("cannot tell" in warning for warning in result.warnings)
    assert result.iterations < 60
