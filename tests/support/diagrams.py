"""Diagrams that several tests draw, and what each must bear out."""

from itertools import pairwise

import nmom_fem as nm


def along_k(mesh, potential, span, a=0, dirichlet="all", **options):
    def problem_at(k):
        return nm.general(mesh, potential, a, constants={"k": k}, dirichlet=dirichlet)

    return nm.branch(problem_at, span, parameter="k", **options)


def check_indices(diagram):
    assert diagram.converged
    for branch in diagram.branches:
        changes = [a.morse_index != b.morse_index for a, b in pairwise(branch.points)]
        assert {k for k, flag in enumerate(changes) if flag} <= {e.after for e in branch.events}


def last_energies(diagram, value):
    ends = [branch.points[-1] for branch in diagram.branches]
    return sorted(end.energy for end in ends if end.value == value)
