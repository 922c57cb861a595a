"""XDMF that all of ParaView's readers and meshio open: one grid with its point fields."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from dolfinx import fem

from nmom_fem.errors import OutputError
from nmom_fem.mesh.subcells import Table
from nmom_fem.problem.fields import Field
from nmom_fem.runtime.atomic import PathLike, write_bytes
from nmom_fem.runtime.parallel import Array, on_root
from nmom_fem.storage.hdf5 import Layout, write_arrays
from nmom_fem.storage.output_grids import OutputGrid, choose_grid

_MESH_ARRAYS = {name: name for name in ("topology", "geometry")}


@dataclass(frozen=True)
class Frame:
    """A state on a path."""

    distance: float  # in L² along the path, from 0 to 1
    energy: float
    u: fem.Function


def write_xdmf(
    path: Path,
    u: fem.Function,
    field: Field | None = None,
    others: Mapping[str, fem.Function] | None = None,
) -> None:
    """Write `path` and the `.h5` file beside it, with any other scalar functions on u's cells.

    Collective; not atomic by itself.
    """
    grid = choose_grid(u.function_space, field := field or Field())
    arrays = grid.arrays(u, field)
    for name, other in (others or {}).items():
        (arrays[name],) = grid.arrays(other, Field()).values()
    _write_grid(path, grid, arrays)


def write_frames(path: Path, frames: Sequence[Frame], field: Field) -> None:
    """Write an animation of states in one space, as `write_xdmf` does one of them."""
    functions = {f"-{number}": frame.u for number, frame in enumerate(frames)}
    grids = _write_grids(path.with_suffix(".h5"), functions, field)
    series = _series(zip((frame.distance for frame in frames), grids, strict=True))
    on_root(frames[0].u.function_space.mesh.comm, lambda: _write_xml(path, series))


def write_named(path: Path, functions: Mapping[str, fem.Function], field: Field) -> None:
    """Write functions of one space as the arrays of one grid, which is their own mesh."""
    grid, arrays = OutputGrid(next(iter(functions.values())).function_space), dict[str, Array]()
    for key, u in functions.items():
        parts = grid.at_nodes(u)
        names = [f"{key}_{name}" for name in field.written(parts)] if len(parts) > 1 else [key]
        arrays |= dict(zip(names, parts, strict=False))
    _write_grid(path, grid, arrays)


def _write_grid(path: Path, grid: OutputGrid, at_nodes: dict[str, Array]) -> None:
    arrays: dict[str, Array | Table] = {"topology": grid.topology(), "geometry": grid.points()}
    layouts = write_arrays(grid.comm, heavy := path.with_suffix(".h5"), arrays | at_nodes)
    described = _grid(heavy.name, grid.xdmf_type, layouts, _MESH_ARRAYS | {n: n for n in at_nodes})
    on_root(grid.comm, lambda: _write_xml(path, described))


def write_series(path: PathLike, entries: Iterable[tuple[float, PathLike]]) -> None:
    """Write one animation of solutions that lie below the folder of `path`. Serial and atomic.

    Each entry is a time and an XDMF file of ours, whose data the series refers to.
    """
    ordered, folder = sorted(entries, key=lambda entry: entry[0]), Path(path).parent
    _write_xml(Path(path), _series((t, _member_grid(folder, Path(each))) for t, each in ordered))


def _series(grids: Iterable[tuple[float, Element]]) -> Element:
    series = Element("Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    for time, grid in grids:
        grid.insert(0, Element("Time", Value=repr(float(time))))
        series.append(grid)
    return series


def _write_grids(heavy: Path, functions: dict[str, fem.Function], field: Field) -> list[Element]:
    """Write the mesh once, and each function's arrays with its key after their names."""
    grid = choose_grid(next(iter(functions.values())).function_space, field)
    arrays: dict[str, Array | Table] = {"topology": grid.topology(), "geometry": grid.points()}
    members = []
    for key, u in functions.items():
        fields = grid.arrays(u, field)
        arrays |= {name + key: values for name, values in fields.items()}
        members.append(_MESH_ARRAYS | {name: name + key for name in fields})
    layouts = write_arrays(grid.comm, heavy, arrays)
    return [_grid(heavy.name, grid.xdmf_type, layouts, stored) for stored in members]


def _grid(
    heavy: str, cell_type: str, layouts: dict[str, Layout], stored: dict[str, str]
) -> Element:
    """Describe a grid, each of whose arrays is `stored` under some name."""
    grid = Element("Grid", Name="solution", GridType="Uniform")
    for name, dataset in stored.items():
        layout = layouts[dataset]
        if name == "topology":
            cells, nodes = map(str, layout.shape)
            holder = SubElement(
                grid,
                "Topology",
                TopologyType=cell_type,
                NumberOfElements=cells,
                NodesPerElement=nodes,
            )
        elif name == "geometry":
            holder = SubElement(grid, "Geometry", GeometryType="XYZ")
        else:
            holder = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        item = SubElement(holder, "DataItem", Format="HDF", Precision=str(layout.dtype.itemsize))
        item.set("DataType", "Float" if layout.dtype.kind == "f" else "Int")
        item.set("Dimensions", " ".join(map(str, layout.shape)))
        item.text = f"{heavy}:/{dataset}"
    return grid


def _member_grid(folder: Path, member: Path) -> Element:
    """Read a solution's grid, with the names of its data made relative to `folder`."""
    if member.resolve().is_relative_to(folder.resolve()):
        member = member.resolve().relative_to(folder.resolve())
    if member.is_absolute() or ":" in str(member):
        raise OutputError(f"{member} cannot join a series: it must lie below {folder}, with no ':'")
    try:
        (grid,) = ElementTree.parse(folder / member).iterfind("Domain/Grid")
    except (OSError, ElementTree.ParseError, ValueError) as error:
        raise OutputError(f"{folder / member} cannot join a series: {error}") from error
    for item in grid.iter("DataItem"):
        item.text = f"{member.parent.as_posix()}/{item.text}"
    return grid


def _write_xml(path: Path, grid: Element) -> None:
    root = Element("Xdmf", Version="3.0")
    SubElement(root, "Domain").append(grid)
    ElementTree.indent(root)
    write_bytes(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
