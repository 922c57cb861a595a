"""The table of formats, and the choice of a reader by a file's suffix and first lines."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.contents import Contents
from nmom_fem.mesh.files.formats import exodus, gmsh_files, meshio_files, number_lists, xdmf
from nmom_fem.mesh.files.formats.abaqus.abaqus_files import read_abaqus
from nmom_fem.mesh.files.formats.vtk.vtk_legacy import read_legacy_vtk
from nmom_fem.mesh.files.formats.vtk.vtk_xml import read_vtk_xml
from nmom_fem.mesh.files.mesh_file import MeshFile

type Reader = Callable[[MeshFile], Contents]


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: str
    read: Reader
    start: str = ""  # a pattern for the first lines; with none, only the suffix can tell

    def has_suffix_of(self, file: MeshFile) -> bool:
        return file.name.endswith(tuple(self.suffixes.split()))

    def has_start_of(self, file: MeshFile) -> bool:
        return bool(self.start and re.match(self.start, file.head, re.IGNORECASE | re.DOTALL))


def _meshio_text(module: str, recase: Callable[[str], str] = str) -> Reader:
    return partial(meshio_files.read_text, module, recase)


def _meshio_binary(module: str) -> Reader:
    return partial(meshio_files.read_binary, module)


def _gmsh(suffix: str) -> Reader:
    return partial(gmsh_files.read_as, suffix)


def _with_fallback(first: Reader, second: Reader) -> Reader:
    """A reader that tries `second` where `first` fails, as the libraries know other dialects."""

    def read(file: MeshFile) -> Contents:
        try:
            return first(file)
        except InputError:
            raise
        except Exception as error:
            try:
                return second(file)
            except InputError:
                raise error from None

    return read


_XML = r"(?=<).*?<"
_COMMENTS = r"(#[^\n]*\n\s*)*"
_THREE_COUNTS = r"\d+[ \t]+\d+[ \t]+\d+[ \t]*\n"
_CAD = {"STEP": ".step .stp", "IGES": ".iges .igs", "BREP": ".brep .brp .rle", "XAO": ".xao"}
XDMF = Format("XDMF", ".xdmf .xmf .xdmf2 .xdmf3", xdmf.read_xdmf, _XML + "Xdmf")
CAD = [
    Format(name, suffixes, partial(gmsh_files.mesh_cad, suffixes.split()[0]))
    for name, suffixes in _CAD.items()
]
FORMATS = [
    Format("Gmsh", ".msh .msh1 .msh2 .msh22 .msh4", gmsh_files.read_msh, gmsh_files.MSH_START),
    Format("Gmsh script", ".geo .geo_unrolled", gmsh_files.run_script),
    XDMF,
    Format("VTK XML", ".vtu .vtp .pvtu .pvtp", read_vtk_xml, _XML + "VTKFile"),
    Format("VTK", ".vtk", read_legacy_vtk, "# vtk DataFile"),
    Format("Medit", ".mesh", meshio_files.read_medit, _COMMENTS + "MeshVersionFormatted"),
    Format("binary Medit", ".meshb", meshio_files.read_binary_medit),
    Format("Abaqus", ".inp", read_abaqus),
    Format(
        "AVS",
        ".avs .inp",
        _meshio_text("avsucd", str.lower),
        _COMMENTS + r"(\d+[ \t]+){4}\d+[ \t]*\n",
    ),
    Format("FreeFEM", ".msh", number_lists.read_freefem, _THREE_COUNTS),
    Format("Triangle or TetGen", ".ele .node", number_lists.read_node_and_ele),
    Format("ANSYS", ".msh", meshio_files.read_ansys, r"\(\d+\s"),
    Format("Exodus", ".exo .e .ex2 .exii .g .gen", exodus.read_exodus),
    Format("MED", ".med .mmed .rmed", _with_fallback(meshio_files.read_med, _gmsh(".med"))),
    Format(
        "Nastran",
        ".bdf .nas .fem .dat",
        _with_fallback(meshio_files.read_nastran, gmsh_files.read_nastran),
    ),
    Format(
        "Tecplot",
        ".tec .dat",
        _meshio_text("tecplot", str.upper),
        _COMMENTS + r"(TITLE|VARIABLES)\b.*ZONE",
    ),
    Format("Samcef or Actran", ".dat", _gmsh(".dat"), r"BEGIN ACTRAN|!|;ECHO|\.NOE"),
    Format("I-deas", ".unv", gmsh_files.read_unv),
    Format("DOLFIN XML", ".xml", meshio_files.read_dolfin, _XML + "dolfin"),
    Format("STL", ".stl", meshio_files.read_stl),
    Format("OBJ", ".obj", meshio_files.read_obj),
    Format("OFF", ".off", _with_fallback(meshio_files.read_off, _gmsh(".off"))),
    Format("PLY", ".ply", meshio_files.read_ply, r"ply\s+(format|comment)"),
    Format("CGNS", ".cgns", _with_fallback(_meshio_binary("cgns"), _gmsh(".cgns"))),
    Format("SU2", ".su2", meshio_files.read_su2),
    Format("Netgen", ".vol", meshio_files.read_netgen),
    Format("Kratos", ".mdpa", _meshio_text("mdpa")),
    Format("PERMAS", ".post .dato", _meshio_text("permas")),
    Format("WKT", ".wkt", _meshio_text("wkt", str.upper)),
    Format("FLAC3D", ".f3grid", meshio_files.read_flac3d),
    Format("UGRID", ".ugrid", _meshio_binary("ugrid")),
    Format("MOAB", ".h5m", _meshio_binary("h5m")),
    Format("HMF", ".hmf", _meshio_binary("hmf")),
    Format("Gambit", ".neu", _gmsh(".neu")),
    Format("Diffpack", ".diff", _gmsh(".diff")),
    Format("Plot3D", ".p3d", _gmsh(".p3d")),
    Format("VRML", ".wrl .vrml .iv", _gmsh(".wrl")),
    Format("PLY2", ".ply2", _gmsh(".ply2")),
    Format("GEOM", ".geom", _gmsh(".geom")),
    *CAD,
]


def choose_format(file: MeshFile) -> Format:
    """Choose the file's format. A script is known by suffix alone, so no other file is run."""
    named = [each for each in FORMATS if each.has_suffix_of(file)]
    fitting = [each for each in named if each.has_start_of(file)]
    fitting += [each for each in named if not each.start]
    fitting += [each for each in FORMATS if each.has_start_of(file)]
    if fitting:
        return fitting[0]
    if named:
        names = " or ".join(each.name for each in named)
        raise InputError(
            f"it starts with {file.head.partition('\n')[0][:30]!r}, as no {names} mesh does; "
            "export the mesh as Gmsh's .msh, as .vtu or as .xdmf"
        )
    suffixes = " ".join(dict.fromkeys(each.suffixes.split()[0] for each in FORMATS))
    raise InputError(f"neither its name nor its first lines tell a known format: {suffixes}")
