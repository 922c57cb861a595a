"""From a file's name to a tagged mesh."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dolfinx.mesh import Mesh
from mpi4py import MPI

from nmom_fem import validation
from nmom_fem.errors import InputError, NmomError, SetupError
from nmom_fem.mesh.distribution.junctions import has_junction
from nmom_fem.mesh.files import tagging
from nmom_fem.mesh.files.building import build_mesh
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.facet_file import replace_facet_groups
from nmom_fem.mesh.files.formats.recognition import CAD, XDMF, choose_format
from nmom_fem.mesh.files.formats.xdmf import XdmfFile
from nmom_fem.mesh.files.mesh_file import OPEN_END, MeshFile
from nmom_fem.mesh.files.repairs.uniform import make_uniform
from nmom_fem.mesh.files.seams import note_seams
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.revolution import revolved
from nmom_fem.mesh.tagged import Labels, TaggedMesh, boundary_facets
from nmom_fem.runtime.parallel import anywhere, on_root, shared_failure


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_tags: str | os.PathLike[str] | None = None,
    cells: int | None = None,
    axisymmetric: bool = False,
) -> TaggedMesh:
    """Read a mesh with its regions and boundaries. Collective.

    Repairs, and signs that the domain is not the one meant, are listed in `labels.notes`.

    path: A mesh in a format that Gmsh or meshio reads, a CAD shape, or a .geo script, which
        Gmsh runs. docs/meshes.md lists the formats.
    comm: The ranks that share the mesh.
    facet_tags: A second mesh file, whose tagged facets replace the boundaries of the first.
    cells: How many cells lie across a CAD shape. Other files take none.
    axisymmetric: Take it as the section x ≥ 0 of a solid, as `domains.revolved` does.
    """
    source: dict[str, str | int] = {"file": os.fspath(path)}
    if cells is not None:
        validation.whole("cells", cells, 1, 10**6)
        source["cells"] = cells = int(cells)
    with _naming_file(f"the mesh file {path}"):
        contents = _load(Path(path).expanduser(), comm, cells)
    if facet_tags is not None:
        source["facet_tags"] = os.fspath(facet_tags)
        with _naming_file(f"the facet tags in {facet_tags}"):
            with shared_failure(comm):
                tags = _read_whole(Path(facet_tags).expanduser()) if comm.rank == 0 else None
            replace_facet_groups(comm, contents, tags)
    with _naming_file(f"the mesh file {path}", f" {OPEN_END}" * (OPEN_END in contents.notes)):
        mesh = build_mesh(comm, contents)
        check_cells(mesh)
    facet_groups, boundaries = tagging.find_boundaries(mesh, contents)
    cell_tags, regions = tagging.find_regions(mesh, contents)
    if contents.note_if_closed and _could_be_a_wall(mesh):
        contents.notes.append(contents.note_if_closed)
    labels = Labels(source, boundaries, regions, (*contents.notes, *note_seams(mesh)))
    mesh = TaggedMesh(mesh, labels, facet_groups, cell_tags)
    return revolved(mesh) if axisymmetric else mesh


def _could_be_a_wall(mesh: Mesh) -> bool:
    """Whether it is closed. With junctions it is rather a graph or a foam."""
    return not (anywhere(mesh.comm, len(boundary_facets(mesh)) > 0) or has_junction(mesh))


def _load(path: Path, comm: MPI.Comm, cells: int | None) -> Contents:
    """Read this rank's share: its own rows of an XDMF file, or else all on rank 0."""
    if cells is None and on_root(comm, lambda: _reads_in_parts(path)):
        with shared_failure(comm), _translating_errors(XDMF.name):
            return make_uniform(XdmfFile(path).read(comm.rank, comm.size), whole=False)
    contents = outline = None
    with shared_failure(comm), _translating_errors("a mesh"):
        if comm.rank == 0:
            contents = make_uniform(_read_whole(path, cells), whole=True)
            blocks = [block.drop_cells() for block in contents.cells]
            outline = replace(contents, points=contents.points[:0], cells=blocks, members=[])
    outline = comm.bcast(outline)
    return contents or outline


def _reads_in_parts(path: Path) -> bool:
    with _translating_errors(XDMF.name):
        is_xdmf = path.suffix.lower() in XDMF.suffixes.split() and path.is_file()
        return is_xdmf and path.stat().st_size > 0 and XdmfFile(path).reads_in_parts()


def _read_whole(path: Path, cells: int | None = None) -> Contents:
    with _translating_errors("a mesh"), tempfile.TemporaryDirectory() as scratch:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        file = MeshFile(path, Path(scratch), cells)
        if not file.data:
            raise InputError("it is empty")
        chosen = choose_format(file)
        if cells is not None and chosen not in CAD:
            raise InputError(
                "--cells sizes the mesh of a built-in domain or a CAD shape, and this file sets "
                "its own; use --refine"
            )
        with _translating_errors(chosen.name):
            return chosen.read(file)


@contextmanager
def _naming_file(file: str, suffix: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot use {file}: {str(error).rstrip('.')}.{suffix}") from error


@contextmanager
def _translating_errors(format_name: str) -> Iterator[None]:
    """Turn any exception that a library raises over a file into InputError or SetupError."""
    try:
        yield
    except NmomError:
        raise
    except ImportError as error:
        raise SetupError(
            f"Reading this mesh needs a package that does not load: {error}"
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"{error.strerror}: {error.filename}") from error
        detail = f"{type(error).__name__}: {error}".rstrip(": ")[:200]
        raise InputError(
            f"it cannot be read as {format_name} ({detail}). If it is not truncated, it is of an "
            "unknown dialect: export the mesh again, or as .msh, .vtu or .xdmf"
        ) from error
