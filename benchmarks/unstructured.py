"""Users' meshes: Gmsh's triangles at degrees 1 to 4, and curved tetrahedra."""

import tempfile
from pathlib import Path

from cases import HERE, alternative, henon
from report import Report
from timing import in_turns, python, timed

# shape, cell size, degree: a million unknowns in 2D, and half as many in 3D
_CASES = [
    *(("square", 0.0023 * degree, degree) for degree in (1, 2, 3, 4)),
    ("ellipsoid", 0.032, 2),
]


def unstructured(report: Report) -> None:
    rows = []
    for shape, size, degree in _CASES:
        options = ["--mesh", _mesh_file(report.folder, shape, size), "--degree", degree]
        commands = {"ours": henon(shape, *options), "Poisson": alternative("poisson", *options)}
        ours, poisson = in_turns(commands, min(report.rounds, 2)).values()
        rows.append(
            {
                "mesh": shape,
                "degree": degree,
                "unknowns": ours.record["dofs"],
                "iterations": ours.record["iterations"],
                "seconds": ours.seconds,
                "GB": ours.gigabytes,
                "over one Poisson solve": ours.seconds / poisson.seconds,
            }
        )
    report.table("unstructured", rows)


def _mesh_file(folder: Path, shape: str, size: float) -> Path:
    """Kept for later runs, since Gmsh takes minutes."""
    home = folder / f"{shape}-{size:.4f}"
    if not home.exists():
        draft = Path(tempfile.mkdtemp(dir=folder))
        timed(python(HERE / "make_mesh.py", shape, size, draft / "mesh.xdmf"))
        draft.rename(home)
    return home / "mesh.xdmf"
