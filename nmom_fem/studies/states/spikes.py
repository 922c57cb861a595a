"""Guesses with one spike more than a solution has, so that a state is reached from lower ones."""

from collections.abc import Iterator

import numpy as np

from nmom_fem.analysis.assumptions import normalise_height
from nmom_fem.analysis.symmetry.copies import Signature, look_alike, take_signature
from nmom_fem.analysis.symmetry.orbits import measure_covariance
from nmom_fem.levels.level import Level
from nmom_fem.runtime.parallel import Array, largest
from nmom_fem.solver.starts.wells import find_cheapest_places

_MOST_SPIKES, _MOST_KINDS = 12, 4  # that are told apart; that are split
_LOW = 0.1  # of the solution's height: a ripple of its tail
_ALIKE = 1e-3  # the error within which spikes are of one kind, as the nodes blur their borders


def split_spikes(level: Level, x: Array) -> Iterator[Array]:
    """Yield a state with one spike parted in two, for each kind of spike that it has.

    The two have one sign and lie along its longest axis, or opposite signs along its shortest.
    """
    for spike in _list_kinds(level, x):
        _, centre, covariance = measure_covariance(level, spike)
        variances, axes = level.comm.bcast(np.linalg.eigh(covariance))
        if not variances[-level.dimension] > 0:
            continue
        across, along = (
            (level.assembler.nodes[0] - centre) @ axes[:, k] / np.sqrt(variances[k])
            for k in (-level.dimension, -1)
        )
        height = largest(level.comm, np.abs(spike))
        for factor in (along**2 + 0.5, across, -across):
            yield x - spike + height * normalise_height(level, factor * spike)


def _list_kinds(level: Level, x: Array) -> list[Array]:
    """Share a state out among its summits, and list the parts that differ, highest first."""
    height = largest(level.comm, np.abs(x))
    depth = np.where(np.abs(x) > _LOW * height, -np.abs(x), np.inf)
    summits = find_cheapest_places(level, depth, 0, _MOST_SPIKES)
    squares = [((level.assembler.nodes[0] - summit) ** 2).sum(axis=1) for summit in summits]
    nearest = np.min(squares, axis=0, initial=np.inf)
    nearness = [np.divide(nearest, s, out=np.ones_like(s), where=s > 0) ** 3 for s in squares]
    kinds: list[tuple[Array, Signature]] = []
    for spike in (x * each / sum(nearness) for each in nearness):
        signature = take_signature(level, spike)
        if not any(look_alike(signature, other, _ALIKE) for _, other in kinds):
            kinds.append((spike, signature))
    return [spike for spike, _ in kinds[:_MOST_KINDS]]
