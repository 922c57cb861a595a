"""Time, memory and iteration counts against the size of the mesh and the number of ranks."""

from cases import henon
from report import Report, figure_of, log_axes
from timing import in_turns, timed

_CELLS = (158, 280, 500, 890, 1581)  # 0.1 M to 10 M unknowns
_RANKS = (1, 2, 3, 4, 8)
_COUNTED = [("square", 125), ("square", 250), ("square", 500), ("cube", 20), ("cube", 30)]


def sizes(report: Report) -> None:
    commands = {cells: henon("square", "--domain", "square", "--cells", cells) for cells in _CELLS}
    found = in_turns(commands, min(report.rounds, 2))
    rows = [
        {
            "unknowns": timing.record["dofs"],
            "seconds": timing.seconds,
            "GB": timing.gigabytes,
            "iterations": timing.record["iterations"],
        }
        for timing in found.values()
    ]
    report.table("sizes", rows)
    million, ten = found[500], found[1581]
    ratios = [
        figure_of("10 M unknowns over 1 M, time", ten.seconds / million.seconds),
        figure_of("10 M unknowns over 1 M, memory", ten.gigabytes / million.gigabytes),
    ]
    report.table("size-ratios", ratios)
    figure, panels = log_axes("unknowns", "seconds, whole process", "peak memory, GB")
    unknowns = [row["unknowns"] for row in rows]
    for axes, key in zip(panels, ("seconds", "GB"), strict=True):
        axes.plot(unknowns, [row[key] for row in rows], "o-", label="measured")
        slope = rows[2][key] / unknowns[2]
        axes.plot(unknowns, [slope * count for count in unknowns], "k:", label="proportional")
        axes.legend()
    report.save("scaling", figure)


def ranks(report: Report) -> None:
    """Counts only: there may be more ranks than cores."""
    rows = []
    for domain, cells in _COUNTED:
        mesh = ["--domain", domain, "--cells", cells]
        records = [timed(henon(domain, *mesh, ranks=count)).record for count in _RANKS]
        energies = [record["energy"] for record in records]
        rows.append(
            {"domain": domain, "unknowns": records[0]["dofs"]}
            | {f"n = {record['ranks']}": record["iterations"] for record in records}
            | {"spread of the energy": f"{max(energies) / min(energies) - 1:.0e}"}
        )
    report.table("ranks", rows)
