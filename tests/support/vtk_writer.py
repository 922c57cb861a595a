"""Run by pvpython: write seeded meshes with VTK's own writers, and report what VTK measures."""

import json
import random
import sys
from pathlib import Path

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOParallelXML, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

# VTK's type, and the linear one with the same corners.
CELLS = {3: 3, 21: 3, 35: 3, 68: 3, 5: 5, 22: 5, 69: 5, 9: 9, 23: 9, 70: 9}
CELLS |= {10: 10, 24: 10, 71: 10, 12: 12, 25: 12, 72: 12, 13: 13, 14: 14}
CORNERS = {3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 13: 6, 14: 5}
INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]


def make_grid(kind, draw):
    """A sheared block, with tags, and with data that are none."""
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(draw.choice([2, 3]))
    source.SetOutputPrecision(1)
    source.SetBlocksDimensions(draw.randint(4, 6), 2, 2)
    source.Update()
    grid = source.GetOutput()
    points, count = vtk_to_numpy(grid.GetPoints().GetData()), grid.GetNumberOfCells()
    shear = np.eye(3) + [[draw.randint(-2, 2) / 8 for _ in range(3)] for _ in range(3)]
    points[:] = points @ shear + draw.randint(-3, 3)
    tags = np.array([draw.choice([1, 2, 100]) for _ in range(count)], draw.choice(INTEGERS))
    for name, values in [("stress", np.ones((count, 3))), ("part of it", tags)]:
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    return grid, tags


def write(grid, stem, draw):
    suffix = draw.choice([".vtk", ".vtu", ".pvtu"])
    if suffix == ".vtk":
        writer = vtkIOLegacy.vtkUnstructuredGridWriter()
        writer.SetInputData(grid)
        writer.SetFileType(draw.choice([1, 2]))
        writer.SetFileVersion(draw.choice([42, 51]))
    else:
        pieces, cutter = draw.randint(1, 3), vtkExtractUnstructuredGridPiece()
        cutter.SetInputData(grid)
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        if suffix == ".pvtu":
            writer = vtkIOParallelXML.vtkXMLPUnstructuredGridWriter()
            writer.SetEndPiece(pieces - 1)
        writer.SetInputConnection(cutter.GetOutputPort())
        writer.SetNumberOfPieces(pieces)
        writer.SetGhostLevel(draw.choice([0, 1]))
        writer.SetDataMode(draw.choice([0, 1, 2]))
        writer.SetEncodeAppendedData(draw.choice([0, 1]))
        writer.SetCompressorType(draw.choice([0, 1, 2, 3]))
        writer.SetBlockSize(draw.choice([256, 2**15]))
        writer.SetByteOrder(draw.choice([0, 1]))
        writer.SetHeaderType(draw.choice([32, 64]))
    writer.SetFileName(f"{stem}{suffix}")
    writer.Write()
    return writer.GetFileName()


def describe(grid, tags, linear):
    cells = (grid.GetCell(number) for number in range(grid.GetNumberOfCells()))
    corners = [[cell.GetPointId(k) for k in range(CORNERS[linear])] for cell in cells]
    straight = grid.NewInstance()
    straight.SetPoints(grid.GetPoints())
    for row in corners:
        straight.InsertNextCell(linear, len(row), row)
    sizer = vtkCellSizeFilter()
    sizer.SetInputData(straight)
    sizer.Update()
    data = sizer.GetOutput().GetCellData()
    sizes = sum(abs(vtk_to_numpy(data.GetArray(name))) for name in ("Length", "Area", "Volume"))
    regions = {int(tag): sizes[tags == tag].sum() for tag in np.unique(tags)}
    return {"regions": regions, "vertices": len(np.unique(corners))}


def main(folder, count):
    report = {}
    for seed in range(int(count)):
        draw, kind = random.Random(seed), list(CELLS)[seed % len(CELLS)]
        grid, tags = make_grid(kind, draw)
        path = write(grid, Path(folder) / f"type_{kind}_seed_{seed}", draw)
        report[path] = describe(grid, tags, CELLS[kind])
    (Path(folder) / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
