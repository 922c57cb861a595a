"""From a file's name to a tagged mesh."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from nmom_fem.errors import InputError, NmomError, SetupError
from nmom_fem.mesh.files import abaqus, gmsh_files, meshio_files, tagging
from nmom_fem.mesh.files.building import build_mesh
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.seams import seam_notes
from nmom_fem.mesh.files.uniform import made_uniform
from nmom_fem.mesh.files.xdmf import XdmfFile
from nmom_fem.mesh.quality import check_cells
from nmom_fem.mesh.tagged import Labels, TaggedMesh
from nmom_fem.runtime.parallel import on_root, shared_failure

_XDMF = (".xdmf", ".xmf")
_READERS = {
    ".msh": gmsh_files.read_msh,
    ".geo": gmsh_files.read_geo,
    **dict.fromkeys(_XDMF, lambda path, _: XdmfFile(path).read(0, 1)),
    ".vtu": meshio_files.read_vtu,
    ".vtk": meshio_files.read_vtk,
    ".mesh": meshio_files.read_medit,
    ".meshb": meshio_files.read_binary_medit,
    ".inp": abaqus.read_abaqus,
}


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a mesh with its regions and boundaries. Collective.

    The suffix gives the format: .msh, .geo, .xdmf, .vtu, .vtk, .mesh, .meshb or .inp. A .geo is
    a script, and Gmsh runs it. Repairs are listed in the mesh's `labels.notes`.
    """
    try:
        contents = _load(Path(path).expanduser(), comm)
        mesh = build_mesh(comm, contents)
        check_cells(mesh)
    except InputError as error:
        raise InputError(f"Cannot use the mesh file {path}: {str(error).rstrip('.')}.") from error
    facet_groups, boundaries = tagging.boundaries(mesh, contents)
    cell_tags, regions = tagging.regions(mesh, contents)
    notes = (*contents.notes, *seam_notes(mesh))
    labels = Labels({"file": os.fspath(path)}, boundaries, regions, notes)
    return TaggedMesh(mesh, labels, facet_groups, cell_tags)


def _load(path: Path, comm: MPI.Comm) -> Contents:
    """This rank's share: its own rows of an XDMF file, or else all or nothing."""
    if on_root(comm, lambda: _reads_in_parts(path)):
        with shared_failure(comm), _as_input_error():
            return made_uniform(XdmfFile(path).read(comm.rank, comm.size), whole=False)
    contents = outline = None
    with shared_failure(comm), _as_input_error():
        if comm.rank == 0:
            with tempfile.TemporaryDirectory() as scratch:
                raw = _READERS[path.suffix.lower()](path, Path(scratch))
            contents = made_uniform(raw, whole=True)
            cells = [block.emptied() for block in contents.cells]
            outline = replace(contents, points=contents.points[:0], cells=cells, members=[])
    outline = comm.bcast(outline)
    return contents or outline


def _reads_in_parts(path: Path) -> bool:
    with _as_input_error():
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        if path.suffix.lower() not in _READERS:
            raise InputError(f"its name does not end in one of {', '.join(_READERS)}")
        if path.stat().st_size == 0:
            raise InputError("it is empty")
        return path.suffix.lower() in _XDMF and XdmfFile(path).reads_in_parts()


@contextmanager
def _as_input_error() -> Iterator[None]:
    """The libraries meet a damaged file with any exception at all."""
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
        raise InputError(f"it is truncated, damaged or of another format ({detail})") from error
