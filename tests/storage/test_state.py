"""The stored state restores everything exactly, on any number of ranks."""

import dataclasses

import h5py
import launch
import numpy as np
import pytest
from dolfinx import la
from dolfinx.mesh import compute_midpoints, locate_entities, meshtags
from fields import MESHES, WORLD, function_on
from mpi4py import MPI

from nmom_fem import domains
from nmom_fem.errors import InputError
from nmom_fem.mesh.cellwise import components, geometry
from nmom_fem.mesh.tagged import Labels, TaggedMesh, owned_cells, tagged
from nmom_fem.runtime.parallel import on_root
from nmom_fem.storage.folder import read_state, write_checkpoint

RECORD = {"energy": 0.1 + 0.2, "estimate": float("inf"), "problem": {"title": "Hénon <&>"}}
HISTORY = [{"iteration": 0, "energy": 1 / 3, "note": "=start"}]


def labelled(comm):
    """A mesh with ghosts, some tagged cells, and overlapping, interior and empty facet groups."""
    mesh = MESHES["ghosted"](comm)
    groups = {
        2: locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0)),
        7: locate_entities(mesh, 1, lambda x: x[1] > 0.4),
        9: np.empty(0, np.int32),
    }
    cells = locate_entities(mesh, 2, lambda x: x[0] < 0.1)
    values = np.where(compute_midpoints(mesh, 2, cells)[:, 1] > 0, 0, -5).astype(np.int32)
    labels = Labels({"file": "é.msh"}, {"middle": 2, "top": 7}, {"core": 0}, ("a repair",))
    return TaggedMesh(mesh, labels, groups, meshtags(mesh, 2, cells, values))


CASES = {
    **{name: (build, 3) for name, build in MESHES.items()},
    "degree 8": (MESHES["tetrahedra"], 8),
    "vector": (MESHES["disk"], (4, 2)),
    "mixed": (MESHES["bent hexahedra"], [1, 4]),
    "labelled": (labelled, 1),
    "partitioned": (lambda comm: domains.annulus(30, geometry_degree=3, comm=comm), 2),
}


def case(name, comm):
    build, degree = CASES[name]
    mesh = build(comm)
    # Ranks compute a curved mesh's shared nodes with different rounding; the owner's is stored.
    nodes = la.vector(mesh.geometry.index_map(), 3)
    nodes.array[:] = mesh.geometry.x.ravel()
    nodes.scatter_forward()
    mesh.geometry.x[:] = nodes.array.reshape(-1, 3)
    return function_on(mesh, degree)


def cell_table(u):
    """Everything known of each cell, as sorted rows that no partition changes."""
    mesh = tagged(u.function_space.mesh)
    dimension, cells = mesh.topology.dim, np.arange(owned_cells(mesh))
    shapes = [mesh, mesh.curving.flat] if mesh.curving else [mesh]
    columns = [axis[geometry(m).dofs[cells]] for m in shapes for axis in m.geometry.x.T]
    columns += [u.x.array[part.dofs[cells]] for part in components(u.function_space)]
    if mesh.cell_tags is not None:
        columns += [np.isin(cells, mesh.cell_tags.find(tag)) for tag in (0, -5)]
    mesh.topology.create_connectivity(dimension, dimension - 1)
    facets = mesh.topology.connectivity(dimension, dimension - 1).array
    facets = facets.reshape(-1, mesh.ufl_cell().num_facets)[cells]
    columns += [np.isin(facets, group) for _, group in sorted(mesh.facet_groups.items())]
    table = np.concatenate(mesh.comm.allgather(np.column_stack(columns)))
    return table[np.lexsort(table.T)]


@pytest.mark.parametrize("name", CASES)
def test_round_trip_is_exact_between_one_rank_and_all(name, shared_tmp):
    u = case(name, WORLD)
    write_checkpoint(shared_tmp, u, RECORD, HISTORY)
    alone = read_state(shared_tmp, MPI.COMM_SELF, prefer_checkpoint=True)
    on_root(WORLD, lambda: write_checkpoint(shared_tmp / "1", alone.u, alone.record, alone.history))
    again = read_state(shared_tmp / "1", WORLD, prefer_checkpoint=False)
    expected = cell_table(u)
    for stored in (alone, again):
        assert np.array_equal(cell_table(stored.u), expected)
        assert (stored.record, stored.history) == (RECORD, HISTORY)
        assert stored.u.function_space.ufl_element() == u.function_space.ufl_element()
        assert stored.u.x.index_map.size_global == u.x.index_map.size_global
        labels = stored.u.function_space.mesh.labels
        assert dataclasses.asdict(labels) == dataclasses.asdict(
            tagged(u.function_space.mesh).labels
        )


def test_a_curved_domain_keeps_its_exact_wall(shared_tmp):
    write_checkpoint(shared_tmp, case("disk", WORLD), {}, [])
    mesh = read_state(shared_tmp, WORLD, prefer_checkpoint=True).u.function_space.mesh
    flat = mesh.curving.flat
    assert flat.topology._cpp_object is mesh.topology._cpp_object
    mapped = mesh.curving.wall_map(flat.geometry.x)[geometry(flat).dofs]
    np.testing.assert_allclose(mapped, mesh.geometry.x[geometry(mesh).dofs[:, :3]], atol=1e-15)


RELAY = """
import sys
from mpi4py import MPI
from nmom_fem.storage.folder import read_state, write_checkpoint
for folder in sys.argv[1:]:
    stored = read_state(folder, MPI.COMM_WORLD, prefer_checkpoint=True)
    write_checkpoint(folder, stored.u, {"ranks": MPI.COMM_WORLD.size}, [])
"""


@pytest.mark.serial
def test_round_trip_is_exact_through_two_ranks(tmp_path):
    originals = {name: case(name, WORLD) for name in CASES}
    for name, u in originals.items():
        write_checkpoint(tmp_path / name, u, {}, [])
    run = launch.run(["-c", RELAY, *(tmp_path / name for name in CASES)], ranks=2, timeout=100)
    assert run.returncode == 0, run.stderr
    for name, u in originals.items():
        stored = read_state(tmp_path / name, WORLD, prefer_checkpoint=True)
        assert stored.record == {"ranks": 2}
        assert np.array_equal(cell_table(stored.u), cell_table(u)), name


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def change_a_value(path):
    with h5py.File(path, "r+") as file:
        file["values"][-1, -1] += 1e-9


def remove_the_cells(path):
    with h5py.File(path, "r+") as file:
        del file["cells"]


def raise_the_format(path):
    with h5py.File(path, "r+") as file:
        file.attrs["nmom_fem_format"] = 2


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (truncate, "damaged"),
        (change_a_value, "'values' does not match its checksum"),
        (remove_the_cells, "lacks 'cells'"),
        (raise_the_format, "format 2.*upgrade"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: h5py.File(path, "w").close(), "not a state"),
        (lambda path: path.unlink(), "no result or checkpoint"),
    ],
)
def test_a_bad_file_is_refused_on_every_rank(harm, message, shared_tmp):
    write_checkpoint(shared_tmp, case("labelled", WORLD), RECORD, HISTORY)
    on_root(WORLD, lambda: bool(harm(shared_tmp / "checkpoint.h5")))
    with pytest.raises(InputError, match=message):
        read_state(shared_tmp, WORLD, prefer_checkpoint=True)


@pytest.mark.serial
def test_a_changed_byte_is_noticed_or_harmless(tmp_path):
    u, path = case("labelled", WORLD), tmp_path / "checkpoint.h5"
    write_checkpoint(tmp_path, u, RECORD, HISTORY)
    content, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(content), size=150):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x80]) + content[place + 1 :])
        try:
            stored = read_state(tmp_path, WORLD, prefer_checkpoint=True)
        except InputError:
            refused += 1
        else:
            assert stored.record == RECORD
            assert np.array_equal(cell_table(stored.u), cell_table(u))
    assert refused > 50
