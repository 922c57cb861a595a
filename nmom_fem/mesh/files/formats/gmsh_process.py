"""The program that lets Gmsh read one file: `python gmsh_process.py TASK FILE ANSWER [CELLS]`.

Gmsh has global options, sets signal handlers, prints, and can crash on a damaged file. In a
process of its own, none of that reaches the caller. It imports nothing that would start MPI.
"""

import os
import pickle
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gmsh

type Model = dict[str, Any]

# For CAD shapes, by dimension: about as many unknowns as the built-in domains have.
_DEFAULT_CELLS = {1: 256, 2: 48, 3: 16}
_CELLS_AROUND_A_CIRCLE = 12  # so that a curved cell turns by at most 30 degrees
_MOST_CAD_CUBES = 5e6  # of a cell's size; Gmsh would run for hours on more


class _FileName(str):
    """A file name that need not be UTF-8, for Gmsh's bindings, which call `encode` on it."""

    def encode(self, *_: Any, **__: Any) -> bytes:
        return os.fsencode(str(self))


def main(task: str, file: str, answer: str, *cad: str) -> None:
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    tasks: dict[str, Callable[..., Model]] = {"script": _run_script, "cad": _mesh_cad}
    try:
        name = _FileName(file)
        result = tasks[task](name, *cad) if task in tasks else _read_mesh(name, task)
    except UnicodeDecodeError as error:  # from a message that quotes the file's name
        result = {"error": os.fsdecode(error.object)}
    except Exception as error:  # the only type that Gmsh raises
        result = {"error": str(error)}
    Path(answer).write_bytes(pickle.dumps(result))


def _run_script(file: str) -> Model:
    # Unlike gmsh.open, this does not also run a neighbouring .opt file.
    gmsh.parser.parse(file)
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    grouped = [dimension for dimension, _ in gmsh.model.getPhysicalGroups()]
    saves_all = not grouped or gmsh.option.getNumber("Mesh.SaveAll")
    dimension = gmsh.model.getDimension() if saves_all else max(grouped)
    _generate(dimension)
    model = _extract_model(gmsh.model.getPhysicalGroupsForEntity, dimension)
    model["points"] *= gmsh.option.getNumber("Mesh.ScalingFactor")
    return model | {"saves_all": saves_all}


def _generate(dimension: int) -> None:
    if dimension > 0 and _find_unmeshed(dimension):
        gmsh.model.mesh.generate(dimension)
        if missing := _find_unmeshed(dimension):
            raise RuntimeError(f"it made no cells in entity {missing[0]} of dimension {dimension}")


def _find_unmeshed(dimension: int) -> list[int]:
    tags = [tag for _, tag in gmsh.model.getEntities(dimension)]
    empty = [tag for tag in tags if not _has_cells(dimension, tag)]
    # Compounds and partitions add entities, and move cells between those and the drawn ones.
    added = any(gmsh.model.getType(dimension, t).startswith(("Discrete", "Partit")) for t in tags)
    return [] if added and empty != tags else empty


def _has_cells(dimension: int, tag: int) -> bool:
    return len(gmsh.model.mesh.getElementTypes(dimension, tag)) > 0


def _mesh_cad(file: str, cells: str) -> Model:
    gmsh.merge(file)
    dimension = gmsh.model.getDimension()
    if dimension < 1:
        raise RuntimeError("it holds no curve, face or solid")
    apart = _measure_shape(dimension)
    if len(gmsh.model.getEntities(dimension)) > 1:
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
    box, joined = gmsh.model.getBoundingBox(-1, -1), _measure_shape(dimension)
    size = max(box[i + 3] - box[i] for i in range(3)) / (int(cells) or _DEFAULT_CELLS[dimension])
    if joined / size**dimension > _MOST_CAD_CUBES:
        raise RuntimeError(f"{cells} cells across are too many to mesh; give fewer, and refine")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_AROUND_A_CIRCLE)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size / 20)  # a cone's tip has no least radius
    _generate(dimension)
    kinds = {gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()}
    if kinds - {"Point", "Line", "Plane", "Volume"}:
        _curve_cells(dimension)
    has_groups = bool(gmsh.model.getPhysicalGroups())
    model = _extract_model(gmsh.model.getPhysicalGroupsForEntity if has_groups else _get_own_tag)
    return model | {"united": joined < (1 - 1e-6) * apart}


def _measure_shape(dimension: int) -> float:
    return sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(dimension))


def _curve_cells(dimension: int) -> None:
    gmsh.model.mesh.setOrder(2)
    for tags in gmsh.model.mesh.getElements(dimension)[1]:
        if dimension > 1 and gmsh.model.mesh.getElementQualities(tags, "minSJ").min() <= 0:
            gmsh.model.mesh.optimize("HighOrder")


def _get_own_tag(_dimension: int, tag: int) -> list[int]:
    return [tag] if tag else []


def _read_mesh(file: str, task: str) -> Model:
    if file.endswith(".cgns") and "Cgns" not in gmsh.option.getString("General.BuildOptions"):
        raise RuntimeError("this build reads no CGNS")  # it would run the file as a script
    # Format 2 gives each cell its group, but Gmsh would give an entity the groups of all its
    # cells. With the two tags switched, every entity is one group.
    gmsh.option.setNumber("Mesh.SwitchElementTags", task == "msh2")
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.logger.start()
    gmsh.merge(file)
    for line in gmsh.logger.get():
        if "Skipping unknown type" in line:
            raise RuntimeError(line.removeprefix("Warning: "))
    by_entity = task in ("msh2", "entities")
    model = _extract_model(_get_own_tag if by_entity else gmsh.model.getPhysicalGroupsForEntity)
    if parts := gmsh.model.getNumberOfPartitions():
        if task == "msh2":
            gmsh.clear()
            gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 1)
            gmsh.merge(file)
        owners = [each for each in _list_entities() if each[0] == model["dimension"]]
        held = {p for each in owners if _has_cells(*each) for p in gmsh.model.getPartitions(*each)}
        model["is_partition"] = len(held) < max(parts, 2)
    return model


def _list_entities() -> list[tuple[int, int]]:
    """The model's entities, without the ghosts and inner walls that partitioning adds."""
    return [
        entity
        for entity in gmsh.model.getEntities()
        if not gmsh.model.getType(*entity).startswith("Ghost")
        and gmsh.model.getParent(*entity)[0] <= entity[0]
    ]


def _extract_model(groups_of: Callable[[int, int], Iterable[int]], highest: int = 3) -> Model:
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    entities = [each for each in _list_entities() if each[0] <= highest and _has_cells(*each)]
    top = max((dimension for dimension, _ in entities), default=0)
    model: Model = {"tags": tags, "points": coordinates.reshape(-1, 3), "dimension": top}
    model |= {"blocks": [], "names": {}, "periodic": False}
    for dimension, entity in entities:
        groups = sorted({abs(int(number)) for number in groups_of(dimension, entity)})
        model["names"] |= {(dimension, n): gmsh.model.getPhysicalName(dimension, n) for n in groups}
        model["periodic"] |= gmsh.model.mesh.getPeriodic(dimension, [entity])[0] != entity
        bounds = dimension == top and len(gmsh.model.getAdjacencies(dimension, entity)[0]) > 0
        kinds, _, node_lists = gmsh.model.mesh.getElements(dimension, entity)
        for kind, nodes in zip(kinds, node_lists, strict=True):
            name, _, degree, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
            cells = name, degree, reference, nodes.reshape(-1, count)
            model["blocks"].append((cells, groups, bounds))
    return model


if __name__ == "__main__":
    main(*sys.argv[1:])
