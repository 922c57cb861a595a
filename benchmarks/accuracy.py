"""What digits cost: on the disk, at the L-shape's corner, and on the critical curves."""

from cases import nmom
from report import Report, figure_of, log_axes
from timing import in_turns, timed

# From hp elements in another code: the L-shape's is good to 2e-7, and the disk's to 1e-9.
_DISK_ENERGY, _LSHAPE_ENERGY, _LSHAPE_UNCERTAINTY = 1555.748969113, 20.640972, 2e-7
_LSHAPE = ["solve", "henon", "--p", 3, "--domain", "lshape", "--starts", 1]


def accuracy(report: Report) -> None:
    commands = {
        "disk": nmom("solve", "henon", "--p", 2, "--l", 2, "--domain", "disk", "--accuracy", 1e-8),
        "interval's curve": nmom("critical", "--domain", "interval", "--p=1.45:9.95:171", ranks=2),
        "disk's curve": nmom("critical", "--domain", "disk", "--p=1.5:9:76", ranks=2),
    }
    disk, *curves = in_turns(commands, min(report.rounds, 2)).values()
    error = abs(disk.record["energy"] / _DISK_ENERGY - 1)
    rows = [
        figure_of("`--accuracy 1e-8` on the disk (p = 2, l = 2), in seconds", disk.seconds),
        figure_of("its true error", error),
        figure_of("both critical curves, two ranks, in seconds", sum(c.seconds for c in curves)),
    ]
    report.table("accuracy", rows)
    _lshape(report)


def _lshape(report: Report) -> None:
    series = {
        f"uniform, degree {degree}": [
            timed(nmom(*_LSHAPE, "--cells", 32 // degree * 2**n, "--degree", degree)).record
            for n in range(5)
        ]
        for degree in (2, 4)
    }
    adaptive = timed(nmom(*_LSHAPE, "--cells", 8, "--accuracy", 1e-6)).record
    series["--accuracy 1e-6"] = adaptive["adaptation"]
    figure, (axes,) = log_axes("unknowns", "relative error of the energy")
    for label, records in series.items():
        unknowns = [record["dofs"] for record in records]
        errors = [abs(record["energy"] / _LSHAPE_ENERGY - 1) for record in records]
        (line,) = axes.plot(unknowns, errors, "o-", label=label)
        axes.plot(unknowns, [r["error_estimate"] for r in records], ":", color=line.get_color())
    axes.axhline(_LSHAPE_UNCERTAINTY, color="grey", label="uncertainty of the reference")
    axes.set_title("L-shape, p = 3: true errors, and estimates (dotted)")
    axes.legend()
    report.save("lshape", figure)
