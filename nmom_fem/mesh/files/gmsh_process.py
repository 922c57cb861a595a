"""The program that lets Gmsh read one file: `python gmsh_process.py KIND FILE ANSWER`.

Gmsh has global options, sets signal handlers, prints, and can crash on a damaged file. In a
process of its own, none of that reaches the caller. It imports nothing that would start MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import gmsh


def main(kind: str, file: str, answer: str) -> None:
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        result: dict[str, Any] = _run_script(file) if kind == "geo" else _read(file, kind)
    except Exception as error:  # the only type that Gmsh raises
        result = {"error": str(error)}
    Path(answer).write_bytes(pickle.dumps(result))


def _run_script(file: str) -> dict[str, Any]:
    # Unlike gmsh.open, this does not also run a neighbouring .opt file.
    gmsh.parser.parse(file)
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()
    dimension = gmsh.model.getDimension()
    if dimension > 0 and _unmeshed(dimension):
        gmsh.model.mesh.generate(dimension)
    if dimension > 0 and (missing := _unmeshed(dimension)):
        return {"error": f"it made no cells in entity {missing[0]} of dimension {dimension}"}
    return _model(gmsh.model.getPhysicalGroupsForEntity)


def _unmeshed(dimension: int) -> list[int]:
    tags = [tag for _, tag in gmsh.model.getEntities(dimension)]
    return [tag for tag in tags if not len(gmsh.model.mesh.getElementTypes(dimension, tag))]


def _read(file: str, kind: str) -> dict[str, Any]:
    # Format 2 gives each cell its group, but Gmsh would give an entity the groups of all its
    # cells. With the two tags switched, every entity is one group.
    by_cell = kind == "msh2"
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_cell)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.merge(file)
    return _model((lambda _, tag: [tag]) if by_cell else gmsh.model.getPhysicalGroupsForEntity)


def _model(groups_of: Any) -> dict[str, Any]:
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    blocks = []
    names: dict[tuple[int, int], str] = {}
    for dimension, entity in gmsh.model.getEntities():
        groups = sorted({abs(int(number)) for number in groups_of(dimension, entity)} - {0})
        names |= {(dimension, n): gmsh.model.getPhysicalName(dimension, n) for n in groups}
        kinds, _, node_lists = gmsh.model.mesh.getElements(dimension, entity)
        for kind, nodes in zip(kinds, node_lists, strict=True):
            name, _, degree, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
            blocks.append((name, degree, reference, nodes.reshape(-1, count), groups))
    return {"tags": tags, "points": coordinates.reshape(-1, 3), "blocks": blocks, "names": names}


if __name__ == "__main__":
    main(*sys.argv[1:])
