"""The stored state: a function with its mesh, record and history, in one HDF5 file."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.mesh.tagged import owned_cells, tagged
from nmom_fem.storage.hdf5 import write_arrays
from nmom_fem.storage.slabs import read_slabs
from nmom_fem.storage.stored_mesh import (
    Datasets,
    Description,
    describe_lagrange,
    lagrange,
    pack_mesh,
    stored_rows,
    unpack_mesh,
)
from nmom_fem.storage.tables import Rows, plain

FORMAT = 1


@dataclass(frozen=True)
class Stored:
    u: fem.Function  # on a TaggedMesh
    record: dict[str, Any]
    history: list[dict[str, Any]]


def write_state(path: Path, u: fem.Function, record: dict[str, Any], history: Rows) -> None:
    """Store rank 0's record and history with `u`. Collective; not atomic by itself."""
    comm, (description, arrays) = u.function_space.mesh.comm, pack_function(u)
    description |= {"record": record, "history": list(history)}
    text = json.dumps(plain(description, keep_non_finite=True)) if comm.rank == 0 else ""
    arrays["description"] = np.frombuffer(text.encode(), np.uint8)
    write_arrays(comm, path, arrays, {"nmom_fem_format": FORMAT})


def load_state(path: Path, comm: MPI.Comm) -> Stored:
    """Restore the file's function exactly, on any number of ranks. Collective."""
    slabs = read_slabs(comm, path, FORMAT)
    if missing := {"description", "points", "cells", "values"} - slabs.keys():
        raise InputError(f"{path} is damaged: it lacks '{min(missing)}'")
    description = json.loads(slabs["description"].whole().tobytes())
    return Stored(
        unpack_function(description, slabs), description["record"], description["history"]
    )


def pack_function(u: fem.Function) -> tuple[Description, Datasets]:
    """Serialise a function: a description for all ranks, and this rank's rows. Collective."""
    space, mesh = u.function_space, tagged(u.function_space.mesh)
    mesh_description, arrays = pack_mesh(mesh)
    arrays["values"] = u.x.array[_cell_dofs(space)[: owned_cells(mesh)]]
    element = _describe_element(space.ufl_element())
    return {"mesh": mesh_description, "element": element, "name": u.name}, arrays


def unpack_function(description: Description, slabs: dict[str, Slab]) -> fem.Function:
    mesh = unpack_mesh(description["mesh"], slabs)
    space = fem.functionspace(mesh, _element(mesh.topology.cell_name(), description["element"]))
    u = fem.Function(space, name=description["name"])
    u.x.array[_cell_dofs(space)] = slabs["values"].fetch(stored_rows(mesh))
    u.x.scatter_forward()
    return u


def _cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Each cell's dofs, component after component, in the order of the reference cell."""
    return np.hstack([part.dofs for part in components(space)])


def _describe_element(element: ufl.AbstractFiniteElement) -> Description:
    if element.is_mixed:
        return {"mixed": [_describe_element(part) for part in element.sub_elements]}
    description = describe_lagrange(element.basix_element)
    if element.reference_value_shape:
        description |= {"shape": element.reference_value_shape, "symmetric": element.is_symmetric}
    return description


def _element(cell: str, description: Description) -> ufl.AbstractFiniteElement:
    if "mixed" in description:
        return basix.ufl.mixed_element([_element(cell, part) for part in description["mixed"]])
    scalar = lagrange(cell, description)
    if "shape" not in description:
        return scalar
    symmetry = description["symmetric"] or None
    return basix.ufl.blocked_element(scalar, tuple(description["shape"]), symmetry)
