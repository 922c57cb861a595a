"""What a Choquard term costs, over a local one on the same mesh."""

from cases import nmom
from report import Report
from timing import in_turns

_MESHES = [
    "--domain space --size 16",
    "--domain square --cells 200",
    "--domain square --cells 400",
    "--domain space --radial 3 --accuracy 1e-8",
]


def nonlocal_terms(report: Report) -> None:
    rows = []
    for mesh in _MESHES:
        commands = {
            "local": nmom("solve", "power", "--p", 3, "--a", 1, *mesh.split()),
            "Choquard": nmom(
                "solve", "general", "--a=1", "--potential=0", "--coulomb=-1", *mesh.split()
            ),
        }
        local, choquard = in_turns(commands, min(report.rounds, 3)).values()
        times = {"local, seconds": local.seconds, "Choquard": choquard.seconds}
        ratio = {"ratio": choquard.seconds / local.seconds}
        rows.append({"mesh": f"`{mesh}`", "unknowns": choquard.record["dofs"], **times, **ratio})
    report.table("nonlocal_terms", rows)
