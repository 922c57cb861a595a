"""Run by pvpython: open XDMF files in each of ParaView's readers, and report what it sees."""

import json
import sys
from pathlib import Path

import numpy as np
from paraview import simple
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes

READERS = {"XDMFReader": "FileNames", "Xdmf3ReaderS": "FileName", "Xdmf3ReaderT": "FileName"}


def is_straight(cell):
    """Whether the nodes lie where ParaView's own numbering puts them in a straight cell."""
    count = cell.GetNumberOfPoints()
    points = np.array([cell.GetPoints().GetPoint(node) for node in range(count)])
    if count == 2:
        return True  # a polyline has no parametric coordinates
    at = np.column_stack([np.reshape(cell.GetParametricCoords(), (-1, 3)), np.ones(count)])
    return bool(np.allclose(at @ np.linalg.lstsq(at, points, rcond=None)[0], points))


def facts(reader, time):
    reader.UpdatePipeline(time)
    grid = reader.GetClientSideObject().GetOutputDataObject(0)
    if grid.IsA("vtkCompositeDataSet"):
        blocks = grid.NewIterator()
        blocks.InitTraversal()
        grid = blocks.GetCurrentDataObject()
    sums = vtkIntegrateAttributes()
    sums.SetInputData(grid)
    sums.Update()
    data = grid.GetPointData()
    fields = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {
        "cells": reader.GetDataInformation().GetNumberOfCells(),
        "ranges": {field.GetName(): field.GetRange() for field in fields},
        "measure": sums.GetOutput().GetCellData().GetArray(0).GetValue(0),
        "straight": is_straight(grid.GetCell(0)),
    }


def frames(kind, path):
    reader = getattr(simple, kind)(**{READERS[kind]: [path]})
    reader.UpdatePipelineInformation()
    found = {time: facts(reader, time) for time in list(reader.TimestepValues or [0.0])}
    simple.Delete(reader)
    return found


report, *paths = sys.argv[1:]
Path(report).write_text(json.dumps({k: {p: frames(k, p) for p in paths} for k in READERS}))
