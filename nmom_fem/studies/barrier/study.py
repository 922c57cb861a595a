"""The barrier between two minima, with its path, from and to a folder."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from dolfinx import fem

from nmom_fem.discrete.extrema import extrema
from nmom_fem.errors import InputError, NotConvergedWarning
from nmom_fem.keywords import refuse_unknown, takes
from nmom_fem.levels.level import Level
from nmom_fem.manifolds.anchored import Passes
from nmom_fem.manifolds.protocol import Point
from nmom_fem.problem.problem import Problem
from nmom_fem.runtime.parallel import dot
from nmom_fem.solver.accuracy.adaptation import adapt
from nmom_fem.solver.accuracy.candidates import Ranking, find_candidates
from nmom_fem.solver.accuracy.observation import check_singularities
from nmom_fem.solver.caveats import warn_of_candidates
from nmom_fem.solver.choice import choose_minimum_search
from nmom_fem.solver.descent import Plan, descend_from
from nmom_fem.solver.evidence import describe_sizes, report
from nmom_fem.solver.pipeline import fit_extent
from nmom_fem.solver.result import Result
from nmom_fem.solver.run import Run
from nmom_fem.solver.settings import BarrierOptions, Settings, describe_start, read_settings
from nmom_fem.solver.starts.given import read_start
from nmom_fem.solver.starts.stable import find_stable
from nmom_fem.storage.paraview import Frame
from nmom_fem.storage.state import Stored
from nmom_fem.studies.barrier.descents import Waypoint
from nmom_fem.studies.barrier.ends import find_ends
from nmom_fem.studies.barrier.network import MOST_PAIRS, Edge, Network
from nmom_fem.studies.solve import solve_with_files

_FRAMES_A_SIDE = 14  # of a saddle, at most
_SADDLE_FACTS = ("energy", "error_estimate", "morse_index", "max_value", "peak")
_UNFINISHED = (
    f"there are so many minima that paths were laid between only {MOST_PAIRS} pairs of them: a "
    "route through the others may have a lower barrier"
)


@takes(BarrierOptions)
def barrier(
    problem: Problem, between: Sequence[Any] | None = None, **options: Unpack[BarrierOptions]
) -> Result:
    """Find the lowest saddle on a path from one minimum to another. Collective.

    The Result is the saddle's, with `barrier`, `ends`, `path` and `saddles`.

    problem: From `Problem`, or from a named equation such as `general`.
    between: Two states that descend to the minima: coefficients, Results or result folders.
        By default the two lowest minima, from the higher to the lower.
    """
    result = barrier_with_files(problem, between, options)
    if not result.converged and problem.mesh.comm.rank == 0:
        warnings.warn(f"not converged: {result.status}", NotConvergedWarning, stacklevel=2)
    return result


def barrier_with_files(
    problem: Problem,
    between: Sequence[Any] | None,
    options: Mapping[str, Any],
    stored: Stored | None = None,
) -> Result:
    """Find the barrier from and to the options' folders; `stored` is `restart`, if read already."""
    refuse_unknown(options, BarrierOptions)
    if between is not None and not (isinstance(between, list | tuple) and len(between) == 2):
        raise InputError(f"between needs two states, one for each minimum, not {between!r}")
    if not (settings := read_settings(options)).verify:
        raise InputError("a barrier needs its saddle's Morse index, which no-verify skips")
    return solve_with_files(problem, settings, stored, partial(_find_barrier, between))


def _find_barrier(
    between: Sequence[Any] | None,
    problem: Problem,
    settings: Settings,
    warm: fem.Function | None,
    also_search: bool,
) -> Result:
    with Run(problem.mesh.comm, settings) as run:
        run.seeks_pass = True
        search = choose_minimum_search(run, fit_extent(run, problem.prepared(), stable=True))
        level, ends = search.manifold.level, find_ends(run, search, between)
        run.progress.say(f"between the minima {ends[0].energy:.10g} and {ends[1].energy:.10g}")
        network = Network(run, Passes(level, ends, find_stable))
        route = _find_route(run, network, warm, also_search)
        saddles = [_refine(run, network, edge) for edge in route]
        top = max(saddles, key=lambda saddle: saddle.energy)
        frames = _list_frames(level, route, saddles, top.ends or [])
        statuses = [saddle.status for saddle in saddles if not saddle.converged]
        inner = [network.minima[edge.minima[0]].energy for edge in route[1:]]
        return replace(
            top,
            converged=not statuses,
            status=[*statuses, top.status][0],
            warnings=list(dict.fromkeys(text for saddle in saddles for text in saddle.warnings)),
            local_minima=sorted([frames[0].energy, *inner, frames[-1].energy]),
            saddles=[{name: getattr(each, name) for name in _SADDLE_FACTS} for each in saddles],
            path=[frame.energy for frame in frames],
            frames=frames,
            settings=top.settings | {"between": between and list(map(describe_start, between))},
        )


def _find_route(
    run: Run, network: Network, warm: fem.Function | None, also_search: bool
) -> list[Edge]:
    run.searching = warm is None or also_search
    if warm is not None:
        with run.phase("iteration"):
            x = read_start(network.passes, network.level, warm)
            network.offer(descend_from(run, network.passes, x, Plan()))
    run.searching = True
    if (also_search or not network.route()) and not network.grow():
        run.warn(_UNFINISHED)
    run.searching = False
    if not (route := network.route()):
        raise InputError(
            f"no route between the two minima was found; {len(network.edges)} saddle(s) led to "
            f"{len(network.minima) - 2} other minima. If the fronts are narrower than the cells, "
            "the mesh holds them: give more cells or a higher degree. Or raise --starts"
        )
    return route


def _refine(run: Run, network: Network, edge: Edge) -> Result:
    """Report a saddle to the accuracy, beside those that join the same two minima."""
    others = [e.saddle for e in network.edges if {*e.minima} == {*edge.minima}]
    best = edge.saddle if run.settings.accuracy else check_singularities(run, edge.saddle)
    is_flat = bool(best.spectrum and best.spectrum.has_flat_top)
    others = [each for each in others if each is not edge.saddle and not is_flat]
    candidates = find_candidates(run, best, others)
    run.aim_at(network.level)
    with ExitStack() as keep:
        ranking = adapt(run, Ranking(best, candidates), keep)
        warn_of_candidates(run, ranking.candidates)
        result, descent = report(run, ranking.best), ranking.best.descent
        ends = [_describe_end(descent.level, end) for end in descent.manifold.ends]
    return replace(result, barrier=result.energy - ends[0]["energy"], ends=ends)


def _describe_end(level: Level, end: Point) -> dict[str, float]:
    sizes = describe_sizes(level, end, extrema(level.problem.field.profile(end.u)))
    return {"energy": end.energy, "max_value": sizes["max_value"], "min_value": sizes["min_value"]}


def _list_frames(
    level: Level, route: list[Edge], saddles: list[Result], ends: list[dict[str, float]]
) -> list[Frame]:
    """Pick states along the route. Those of the saddles and the ends get their final energies."""
    points: list[Waypoint] = []
    for edge, saddle in zip(route, saddles, strict=True):
        up, down = (_thin_out(level, trail, saddle) for trail in edge.trails)
        points += [*up[::-1][bool(points) :], Waypoint(edge.trails[0][0].x, saddle.energy), *down]
    points[0], points[-1] = (replace(points[k], energy=ends[k]["energy"]) for k in (0, -1))
    assembler, lengths = level.assembler, _measure(level, points)
    return [
        Frame(length / lengths[-1], point.energy, assembler.function(assembler.lifted(point.x)))
        for length, point in zip(lengths, points, strict=True)
    ]


def _thin_out(level: Level, trail: list[Waypoint], saddle: Result) -> list[Waypoint]:
    """Keep a few states below the saddle, evenly in distance and in energy near the summit."""
    trail = [trail[0], *(point for point in trail[1:-1] if point.energy < saddle.energy), trail[-1]]
    lengths, drops = _measure(level, trail), [trail[0].energy - point.energy for point in trail]
    progress = lengths / lengths[-1] + np.minimum(np.divide(drops, abs(saddle.barrier or 1)), 3) / 3
    marks = np.linspace(0, progress[-1], _FRAMES_A_SIDE + 1)[1:-1]
    chosen = np.abs(progress - marks[:, None]).argmin(axis=1)
    return [trail[k] for k in np.unique([*chosen, len(trail) - 1]) if k]


def _measure(level: Level, points: list[Waypoint]) -> np.ndarray:
    """Measure the distance in L² from the first state to each, along them all."""
    steps, mass = np.diff([point.x for point in points], axis=0), level.functional.l2.mass
    return np.cumsum([0, *(abs(dot(level.comm, step, mass(step))) ** 0.5 for step in steps)])
