"""Results as a few lines for people to read."""

import math
from collections.abc import Sequence
from itertools import groupby, repeat
from operator import itemgetter
from textwrap import indent
from typing import Any

from nmom_fem.solver.result import Result, summarise_dynamics
from nmom_fem.solver.settings import USUAL_MODES

_ADVICE = {
    "max_iterations": "the limit on iterations was reached; raise --max-iterations",
    "stalled": "no step lowers the energy; with a tiny gradient, the tolerance is below rounding",
    "diverged": "the iterates are no longer finite; use a smaller --step",
    "saddle": "the iteration ended at a higher saddle and could not leave it",
    "memory_limit": "the memory limit came before the accuracy",
    "accuracy_not_reached": "refinement no longer lowers the error estimate",
}


def failure(result: Result) -> str:
    return f"NOT CONVERGED: {_ADVICE.get(result.status, result.status)}"


def of_result(result: Result) -> str:
    problem = result.problem
    place = f"the {problem['domain']}" if "domain" in problem else problem.get("file", "a mesh")
    place += f", radial in {problem['radial']}D" if "radial" in problem else ""
    place += ", axisymmetric" * ("axisymmetric" in problem)
    error = result.error_estimate
    size = f"{result.dofs:,} unknowns, {result.cells:,} cells of degree {problem['degree']}"
    held = problem.get("dirichlet", "all")
    walls = None if held == "all" else held if isinstance(held, str) else ", ".join(held)
    method = result.settings["method"] if result.barrier is None else "Newton's method"
    lines = {
        "u held on" if "boundary_value" in problem else "u = 0 on": walls,
        "energy" if result.converged else "last energy": f"{result.energy:.12g}"
        + ("" if error is None else f"   (estimated relative error {error:.1e})"),
        "Morse index": None if result.morse_index is None else _index(result),
        "dynamics": result.dynamics and _dynamics(result.dynamics),
        "range": _range(result),
        **_optional_lines(result),
        "asymmetry": None if result.asymmetry is None else f"{result.asymmetry:.4g}",
        "minima found": _minima(result) or None,
        "iteration": f"{result.iterations} steps of {method}, "
        f"‖gradient‖ {result.gradient_norm:.1e}, ‖u‖ {result.h_norm:.8g}",
        "size": f"{size}; {result.seconds['total']:.1f} s on {_ranks(result.ranks)}",
    }
    verdict = "converged" if result.converged else failure(result)
    return "\n".join(
        [
            f"{problem['title']} on {place}: {verdict}",
            *(f"  {name:<13}{text}" for name, text in lines.items() if text is not None),
            *(f"warning: {warning}" for warning in result.warnings),
        ]
    )


def _optional_lines(result: Result) -> dict[str, str]:
    """The lines of the summary that only some kinds of problem have."""
    lines = {}
    if result.base is not None and not result.settings.get("stable"):
        lines["stable u₀"] = (
            f"energy {result.base['energy']:.12g}, max {result.base['max_value']:.7g}"
        )
    if result.barrier is not None and result.ends and result.saddles:
        first, last = (end["energy"] for end in result.ends)
        lines["barrier"] = f"{result.barrier:.12g}, from the minimum {first:.10g} to {last:.10g}"
        energies = [f"{saddle['energy']:.8g}" for saddle in result.saddles]
        lines |= {"saddles": ", ".join(energies)} if len(energies) > 1 else {}
    if result.negative_modes:
        lines["linear part"] = f"{result.negative_modes} negative mode(s)"
    if result.chemical_potential is not None:
        lines["mass"] = f"{result.mass:.10g}, chemical potential {result.chemical_potential:.10g}"
    if result.masses and result.chemical_potentials:
        masses, potentials = (
            ", ".join(f"{value:.10g}" for value in values)
            for values in (result.masses, result.chemical_potentials)
        )
        lines["masses"] = f"{masses}; chemical potentials {potentials}"
    if result.angular_momentum is not None:
        count = "" if result.vortices is None else f"{len(result.vortices)} vortices, "
        lines["rotation"] = f"{count}angular momentum {result.angular_momentum:.7g}"
    elif result.vortices is not None:
        lines["vortices"] = str(len(result.vortices))
    if "box" in result.problem:
        lines["box"] = "half-width " + ", ".join(f"{width:.3g}" for width in result.problem["box"])
    return lines


def _minima(result: Result) -> str:
    """List them, with the errors of all but the result itself: `--accuracy` leaves those rough."""
    pairs = zip(result.local_minima, result.local_minima_errors or repeat(None), strict=False)
    return ", ".join(
        f"{energy:.8g} ± {error:.2g}" if error and energy != result.energy else f"{energy:.8g}"
        for energy, error in pairs
    )


def _index(result: Result) -> str:
    pairs = zip(result.eigenvalues or [], result.eigenvalue_errors or repeat(0.0), strict=False)
    values = ", ".join(f"{value:.{_decimals(error)}f}" for value, error in pairs)
    text, reduced = f"{result.morse_index}, nullity {result.nullity}", ""
    for name in ("radial", "axisymmetric"):
        if (own := getattr(result, f"{name}_morse_index")) is not None:
            reduced = f"{name} index {own}, "
            text += ": a state with less symmetry lies lower" * (own < result.morse_index)
    return f"{text}   ({reduced}eigenvalues {values})"


def _dynamics(dynamics: dict[str, Any]) -> str:
    modes = dynamics["modes"]
    verdict = (
        "stable" if dynamics["stable"] else f"unstable, growth rate {dynamics['growth_rate']:.7g}"
    )
    listed = ", ".join(map(_rate, modes[:USUAL_MODES])) + ", …" * (len(modes) > USUAL_MODES)
    errors = [mode["error_estimate"] for mode in modes if mode["error_estimate"] is not None]
    detail = f"rates {listed}" if modes else "no mode found below the continuum"
    detail += f"; relative error {max(errors):.1e}" if errors else ""
    return f"{dynamics['kind']}: {verdict}   ({detail})"


def _rate(mode: dict[str, Any]) -> str:
    """Write growth + frequency × i, and how often it occurs."""
    parts = [f"{mode[k]:.7g}{unit}" for k, unit in (("growth", ""), ("frequency", "i")) if mode[k]]
    return ("+".join(parts) or "0") + f" ×{mode['multiplicity']}" * (mode["multiplicity"] > 1)


def _decimals(error: float) -> int:
    """Count the decimals, up to five, that an error leaves true."""
    return max(1, math.floor(-math.log10(max(2 * error, 1e-5))))


def _range(result: Result) -> str:
    high, peak = result.max_value or 0.0, result.peak or []
    size = (result.measure or 1) ** (1 / result.problem.get("radial", len(peak)))
    place = ", ".join(_format(x, size) for x in peak)
    return f"{_format(result.min_value or 0.0, high)} to {high:.7g}, peak at ({place})"


def _format(value: float, scale: float) -> str:
    """Format a number, as 0 if it is only rounding error relative to `scale`."""
    return "0" if abs(value) < 1e-7 * abs(scale) else f"{value:.6g}"


def _ranks(count: int) -> str:
    return "1 rank" if count == 1 else f"{count} ranks"


_COLUMNS = {
    "energy": ("energy", ".10g"),
    "error_estimate": ("rel. error", ".1e"),
    "max_value": ("max u", ".6g"),
    "asymmetry": ("asymmetry", ".4g"),
    "morse_index": ("index", "d"),
    "nullity": ("nullity", "d"),
}


def of_sweep(records: Sequence[dict[str, Any]]) -> str:
    columns = {"value": (records[0]["parameter"], ".8g"), **_COLUMNS}
    columns |= _dynamics_columns(records) | {"status": ("status", "s")}
    errors = [f"{r['parameter']} = {r['value']:.8g}: {r['error']}" for r in records if r["error"]]
    changes = _list_changes(records[0]["parameter"], sorted(records, key=itemgetter("value")))
    warnings = [
        f"warning, at {len(numbers)} of the {len(records)} points: {text}"
        for text, numbers in _number_warnings(records).items()
    ]
    return "\n".join([_table(records, columns), *changes, *errors, *warnings])


def of_states(records: Sequence[dict[str, Any]]) -> str:
    numbered = [record | {"number": number} for number, record in enumerate(records, 1)]
    columns = {"number": ("state", "d"), **_COLUMNS, **_dynamics_columns(records)}
    warnings = [
        f"warning, for state {', '.join(numbers)}: {text}"
        for text, numbers in _number_warnings(records).items()
    ]
    return "\n".join([_table(numbered, columns), *warnings])


def of_curve(points: Sequence[dict[str, Any]], fit: dict[str, Any] | None) -> str:
    columns = {
        "p": ("p", ".8g"),
        "l": ("critical l", ".10g"),
        "error_estimate": ("rel. error", ".1e"),
        "status": ("status", "s"),
    }
    if fit is None:
        return _table(points, columns)
    constants = ", ".join(
        f"{name} = {value:.7g}" for name, value in fit.items() if name != "formula"
    )
    return f"{_table(points, columns)}\nfit: {fit['formula']}, {constants}"


def of_diagram(record: dict[str, Any]) -> str:
    columns = {
        "kind": ("event", "s"),
        "value": (record["parameter"], ".10g"),
        "error_estimate": ("rel. error", ".1e"),
        "multiplicity": ("multiplicity", "d"),
        "energy": ("energy", ".8g"),
        "max_value": ("max u", ".7g"),
    }
    lines = []
    for number, branch in enumerate(record["branches"]):
        origin = "" if branch["parent"] is None else f", from branch {branch['parent']}"
        indices = [
            index for index, _ in groupby(point["morse_index"] for point in branch["points"])
        ]
        lines.append(
            f"branch {number}{origin}: {len(branch['points'])} points, Morse index "
            f"{' → '.join(map(str, indices))}; {branch['ended']}"
        )
        lines += [f"  {line}" for line in _list_changes(record["parameter"], branch["points"])]
        lines += [indent(_table(branch["events"], columns), "  ")] * bool(branch["events"])
    for number, curve in enumerate(record.get("curves", [])):
        lines.append(f"curve {number}: {len(curve['points'])} points; {curve['ended']}")
        ends = [point | {"kind": curve["kind"]} for point in curve["points"]]
        rows = [*ends[:1], *curve["events"], *ends[1:][-1:]]
        shown = list(columns.items())
        shown[2:4] = [("second", (record["second"], ".10g")), shown[2]]
        lines += [indent(_table(rows, dict(shown)), "  ")] * bool(rows)
    return "\n".join([*lines, *(f"warning: {warning}" for warning in record["warnings"])])


def _dynamics_columns(records: Sequence[dict[str, Any]]) -> dict[str, tuple[str, str]]:
    columns = {"growth_rate": ("growth rate", ".7g"), "frequency": ("frequency", ".7g")}
    return columns if any(record.get("dynamics") for record in records) else {}


def _list_changes(parameter: str, points: Sequence[dict[str, Any]]) -> list[str]:
    """Say in one line where some points are stable under their dynamics, if they have them."""
    known, stretches = [point for point in points if point.get("dynamics")], []
    for is_stable, group in groupby(known, lambda point: point["dynamics"]["stable"]):
        values = dict.fromkeys(f"{p['value']:.6g}" for p in itemgetter(0, -1)(list(group)))
        stretches.append(f"{'stable' if is_stable else 'unstable'} at {' to '.join(values)}")
    return (
        [f"{known[0]['dynamics']['kind']}, by {parameter}: {', '.join(stretches)}"] if known else []
    )


def _number_warnings(records: Sequence[dict[str, Any]]) -> dict[str, list[str]]:
    """List, for each warning, the numbers of the records that have it."""
    numbers: dict[str, list[str]] = {}
    for number, record in enumerate(records, 1):
        for text in record["warnings"] or []:
            numbers.setdefault(text, []).append(str(number))
    return numbers


def _table(records: Sequence[dict[str, Any]], columns: dict[str, tuple[str, str]]) -> str:
    rows = [[heading for heading, _ in columns.values()]] + [
        [
            "-" if record.get(key) is None else format(record[key], spec)
            for key, (_, spec) in columns.items()
        ]
        for record in (each | summarise_dynamics(each) for each in records)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
