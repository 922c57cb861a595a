"""Newton's method, where fronts must slide far to reach a root."""

import numpy as np
import pytest
from pytest import approx

import nmom_fem as nm
from nmom_fem.optimize.stopping import Stopping
from nmom_fem.solver.choice import choose_minimum_search
from nmom_fem.solver.descent import Plan, descend_from
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import Settings

INTERACTION = 400


@pytest.mark.parametrize("apart", [4, 4.5, 5])
def test_solitons_near_the_edge_of_a_condensate_slide_inward_and_are_not_lost(apart):
    problem = nm.gpe(nm.domains.interval(300, size=11), interaction=INTERACTION, degree=4)
    with Run(problem.mesh.comm, Settings(quiet=True)) as run:
        ground = choose_minimum_search(run, problem.prepared()).find_minima()[0]
        x, u = ground.level.assembler.nodes[0][:, 0], ground.point.x
        solitons = [np.tanh(INTERACTION**0.5 * abs(u) * (x - at)) for at in (-apart, 0, apart)]
        plan = Plan(Stopping(1e-6), 40, seeks_saddle=True)
        found = descend_from(run, ground.manifold, u * np.prod(solitons, axis=0), plan)
    assert found.outcome.converged
    assert found.energy == approx(23.559439, rel=1e-5)
