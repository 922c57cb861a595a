"""The paper's Section 6: the l at which Hénon's ground state loses its symmetry.

    mpirun -n 2 python3 demos/paper/critical_curves.py

The interval and the disk use the paper's values of p and its two fitted formulas. The ball's
curve is new, and the square has the one value that the paper quotes. Each domain gets a folder
with its points and a plot.
"""

from pathlib import Path

from common import RESULTS, Row, options, report, say
from published import CRITICAL_VALUES, FITS

import nmom_fem as nm


def grid(spacing: float, count: int) -> list[float]:
    return [round(1.4 + spacing * j, 2) for j in range(1, count + 1)]


# The ball's l* is tiny well before p reaches the critical exponent, 5.
POWERS = {
    "interval": grid(0.05, 171),
    "disk": grid(0.1, 76),
    "ball": grid(0.1, 26),
    "square": [3.0],
}
QUICK_POWERS = dict.fromkeys(POWERS, (2.0, 3.0)) | {"square": (3.0,)}
QUICK_CELLS = {"square": 12}


def fit_rows(domain: str, fit: Row) -> list[Row]:
    return [
        {"domain": domain, "formula": fit["formula"], "name": name, "value": fit[name]}
        | {"paper": published}
        for name, published in FITS[domain].items()
    ]


def value_rows(domain: str, points: list[Row]) -> list[Row]:
    return [
        {"domain": domain, **{name: point[name] for name in ("p", "l", "error_estimate")}}
        | {"paper": CRITICAL_VALUES.get((domain, point["p"]))}
        for point in points
        if point["p"] in (2, 3)
    ]


def main(out: Path, quick: bool = False) -> None:
    values, fits, missing = [], [], 0
    for domain, powers in (QUICK_POWERS if quick else POWERS).items():
        cells = QUICK_CELLS.get(domain) if quick else None
        curve = nm.critical(domain, powers, cells=cells, out=out / domain, force=True)
        found = sum(point["converged"] for point in curve.points)
        say(f"{domain}: {found} of {len(powers)} points found, in {out / domain}")
        missing += len(powers) - found
        values += value_rows(domain, curve.points)
        if domain in FITS and curve.fit is not None:
            fits += fit_rows(domain, curve.fit)
    report("Critical values of l", values, out / "values.csv")
    report("Least-squares fits", fits, out / "fits.csv")
    if missing:
        say(f"{missing} points were not found; each domain's critical.csv says why")
        raise SystemExit(1)


if __name__ == "__main__":
    main(**options(__doc__, RESULTS / "critical"))
