"""A sound HDF5 file is read whoever has it open, and where the file system has no locks."""

import subprocess
import sys

import h5py
import launch
import meshio
import pytest
from mesh_files import POINTS, TRIANGLES

import nmom_fem as nm
from nmom_fem.errors import InputError
from nmom_fem.mesh.tagged import owned_cells
from nmom_fem.runtime.machine import compiler_command
from nmom_fem.runtime.unlocked import open_hdf5

pytestmark = pytest.mark.serial

READ_BOTH = """
import sys, nmom_fem as nm
mesh = nm.read_mesh(sys.argv[1] + "/solution.xdmf")
print(nm.load(sys.argv[1]).energy, mesh.topology.index_map(1).size_global)
"""
NO_LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locks") / "result"
    result = nm.solve(nm.henon(nm.domains.interval(16), p=3, l=0))
    result.write(folder)
    return folder, result.energy


def assert_another_process_reads(stored, env):
    folder, energy = stored
    done = launch.run(["-c", READ_BOTH, folder], env=env)
    assert done.stdout == f"{energy} 16\n", done.stderr


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_files_that_the_users_script_has_open(stored, mode):
    folder, energy = stored
    with h5py.File(folder / "state.h5", mode) as state, h5py.File(folder / "solution.h5", mode):
        assert nm.load(folder).energy == energy
        assert owned_cells(nm.read_mesh(folder / "solution.xdmf")) == 16
        assert len(state["cells"][:]) == 16


@pytest.mark.parametrize("locking", [None, "TRUE"])
def test_files_that_another_process_holds(stored, locking):
    with h5py.File(stored[0] / "state.h5", "r+"), h5py.File(stored[0] / "solution.h5", "r+"):
        assert_another_process_reads(stored, {"HDF5_USE_FILE_LOCKING": locking})


@pytest.fixture
def no_locks(tmp_path):
    if sys.platform != "linux":
        pytest.skip("needs LD_PRELOAD")
    library = tmp_path / "no_locks.so"
    command = [*compiler_command(), "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=NO_LOCKS, text=True, check=True)
    return {"LD_PRELOAD": library}


@pytest.mark.parametrize("locking", [None, "TRUE"])
def test_a_file_system_without_locks(stored, no_locks, locking):
    assert_another_process_reads(stored, no_locks | {"HDF5_USE_FILE_LOCKING": locking})


def test_other_mesh_formats_without_locks(tmp_path, no_locks):
    paths = [tmp_path / f"mesh.{suffix}" for suffix in ("med", "hmf", "h5m")]
    for path in paths:
        meshio.write_points_cells(path, POINTS, [("triangle", TRIANGLES)])
    program = """
import sys, nmom_fem as nm
print(*(nm.read_mesh(path).topology.index_map(2).size_global for path in sys.argv[1:]))
"""
    done = launch.run(["-c", program, *paths], env=no_locks)
    assert done.stdout == "4 4 4\n", done.stderr


def test_links_to_other_files_are_followed(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as data, h5py.File(tmp_path / "link.h5", "w") as link:
        data["x"] = [1, 2]
        link["x"] = h5py.ExternalLink("data.h5", "x")
    with open_hdf5(tmp_path / "link.h5") as file:
        assert list(file["x"]) == [1, 2]


def test_a_forbidden_file_is_not_called_damaged(stored, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(h5py, "File", refuse)
    with pytest.raises(InputError, match=r"state\.h5 cannot be read: Permission denied"):
        nm.load(stored[0])
