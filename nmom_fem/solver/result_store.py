"""Keeps any number of results, with no more than a few meshes and their MPI communicators."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from nmom_fem.mesh.cellwise import geometry
from nmom_fem.mesh.distribution.routing import Slab
from nmom_fem.runtime.parallel import anywhere
from nmom_fem.solver.result import Result
from nmom_fem.storage.state import pack_function, unpack_function
from nmom_fem.storage.tables import plain

_MOST_MESHES = 40  # each holds up to ten of MPICH's 2,048 communicators


class ResultStore:
    def __init__(self) -> None:
        self._templates: list[fem.Function] = []

    def keep(self, result: Result) -> Result:
        """Return the same result, on an earlier one's space if that is equal. Collective."""
        result = replace(result, potentials={}, mode_shapes={})  # which would keep their meshes
        u, comm = result.u, result.u.function_space.mesh.comm
        for template in reversed(self._templates):
            if not anywhere(comm, not _is_same_space(template.function_space, u.function_space)):
                twin = template.copy()
                twin.x.array[:] = u.x.array
                return replace(result, u=twin)
        if len(self._templates) == _MOST_MESHES:
            return _PackedResult.of(result, self._templates[0])
        self._templates.append(u)
        return result


def _is_same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    return (
        first.ufl_element() == second.ufl_element()
        and first.mesh.labels == second.mesh.labels
        and np.array_equal(first.mesh.geometry.x, second.mesh.geometry.x)
        and np.array_equal(geometry(first.mesh).dofs, geometry(second.mesh).dofs)
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


class _PackedResult(Result):
    """A result whose `u` is built when asked for, which is collective."""

    @classmethod
    def of(cls, result: Result, host: fem.Function) -> Result:
        """Pack a result; `host` lends its communicator."""
        packed, comm = cls(**vars(result)), host.function_space.mesh.comm
        description, arrays = pack_function(result.u)
        object.__delattr__(packed, "u")
        rows = {name: (np.array(a), Slab.of(comm, a).starts) for name, a in arrays.items()}
        vars(packed)["_packed"] = host, plain(description), rows
        return packed

    def __getattr__(self, name: str) -> Any:
        if name != "u":
            raise AttributeError(name)
        host, description, rows = vars(self)["_packed"]
        comm = host.function_space.mesh.comm
        return unpack_function(description, {key: Slab(comm, *each) for key, each in rows.items()})
