"""Refuse a discretisation that cannot fit, before it is allocated."""

import math
import os
import resource
from collections import Counter

from mpi4py import MPI

from nmom_fem.errors import TooLargeError
from nmom_fem.runtime.job.cgroups import read_memory_limits

GIGABYTE = 1e9
_USABLE_SHARE = 0.85  # the rest is for Python, its libraries and the system
_VERIFY_FACTOR = 1.4  # for the eigenvectors and the richer space of the estimate
_ENTRIES_WITHOUT_MATRIX = 30  # for each unknown: as much room goes to tables and eigenvectors
_LARGEST_INDEX = 2**31 - 1  # of PETSc's 32-bit integers


def require_room(
    comm: MPI.Comm,
    cell: str,
    cells: int,
    degree: int,
    limit_gb: float | None = None,
    *,
    verified: bool = False,
    has_matrix: bool = True,
) -> None:
    """Raise TooLargeError unless a solve on that many cells fits the machine and the limit."""
    cells = min(cells, 10**30)
    unknowns, entries = _sizes(cell, cells, degree)
    entries = entries if has_matrix else _ENTRIES_WITHOUT_MATRIX * unknowns
    # Two matrices at 12 bytes an entry, about 50 vectors, and the mesh with its maps.
    needed = (24 * entries + 400 * unknowns + 300 * cells) * (_VERIFY_FACTOR if verified else 1)
    size = f"{cells:,} cells of degree {degree} (about {unknowns:,.0f} unknowns)"
    require_bytes(comm, needed, limit_gb, size, "fewer cells, a lower degree or more nodes")
    if entries / comm.size > _LARGEST_INDEX:
        raise TooLargeError(f"{size} overflow the 32-bit indices of a rank; use more ranks")


def require_bytes(
    comm: MPI.Comm, needed: float, limit_gb: float | None, things: str, remedy: str
) -> None:
    """Raise TooLargeError unless the `things` fit the machine and the limit."""
    available = _available_bytes(comm)
    if limit_gb is not None:
        available = min(available, limit_gb * GIGABYTE)
    if needed > available:
        raise TooLargeError(
            f"{things} need about {needed / GIGABYTE:,.3g} GB of memory, and the limit is "
            f"{available / GIGABYTE:,.3g} GB; use {remedy}"
        )


def _sizes(cell: str, cells: int, degree: int) -> tuple[float, float]:
    """Estimate the number of unknowns, and of nonzeros in the stiffness matrix."""
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    if cell in ("triangle", "tetrahedron"):
        unknowns = cells * degree**dimension / math.factorial(dimension)
        per_cell = math.comb(degree + dimension, dimension)
        per_facet = math.comb(degree + dimension - 1, dimension - 1)
        return unknowns, cells * (per_cell**2 - per_facet**2 * (dimension + 1) / 2.8)
    return cells * degree**dimension, cells * (degree * (degree + 2)) ** dimension


def _available_bytes(comm: MPI.Comm) -> float:
    """The job's usable memory: the least share that any rank has, times the number of ranks."""
    assert isinstance(comm, MPI.Intracomm)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _USABLE_SHARE * _share_of_node(node)
    node.Free()
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space)
    return comm.size * comm.allreduce(share, op=MPI.MIN)


def _share_of_node(node: MPI.Comm) -> float:
    """The bytes for one rank of this node, with each limit divided among the ranks it binds."""
    limits = read_memory_limits()
    members = Counter(group for groups in node.allgather(list(limits)) for group in groups)
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed / node.size, *(limits[group] / members[group] for group in limits)])
