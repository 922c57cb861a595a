"""Tell whose build of DOLFINx this is."""

from importlib import metadata
from pathlib import Path

_WHEEL = "dolfinx-solver-real"


def describe_build(module_file: str) -> str:
    """Name the build of DOLFINx whose `__init__.py` is `module_file`."""
    path = Path(module_file).resolve()
    # The wheel comes first, as pip may have written it over conda's files.
    for wheel in metadata.distributions(name=_WHEEL):
        if Path(str(wheel.locate_file("dolfinx"))).resolve() == path.parent:
            return f"the wheels' build ({_WHEEL}, by a third party)"
    # The package lies in PREFIX/lib/python3.N/site-packages.
    for prefix in path.parents[4:5]:
        if any(prefix.glob("conda-meta/fenics-dolfinx-[0-9]*.json")):
            return "conda's build"
    return f"another build, in {path.parent}"
