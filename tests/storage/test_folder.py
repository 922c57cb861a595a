"""Result folders: what they hold, and that no fault leaves them half written."""

import csv
import json
import os
import resource
import shutil
import time
from contextlib import contextmanager

import h5py
import launch
import numpy as np
import pytest
from fields import WORLD, function_on

from nmom_fem import domains
from nmom_fem.errors import InputError, OutputError
from nmom_fem.runtime.parallel import on_root
from nmom_fem.storage.folder import prepare_folder, read_state, write_checkpoint, write_result
from nmom_fem.storage.tables import write_csv, write_json

DATA_FILES = {"result.json", "solution.xdmf", "solution.h5", "history.csv", "state.h5"}


def numbered(number, cells=4):
    """A function, a record and a history that all tell which write they came from."""
    u = function_on(domains.square(cells), 2, lambda x: np.full(len(x), number))
    return u, {"energy": number}, [{"iteration": 0, "energy": number}]


def listing(folder):
    WORLD.barrier()
    return on_root(WORLD, lambda: {path.name for path in folder.iterdir()})


def stored_number(folder, prefer_checkpoint=False):
    stored = read_state(folder, WORLD, prefer_checkpoint=prefer_checkpoint)
    assert np.all(stored.u.x.array == stored.record["energy"])
    return stored.record["energy"]


def visible_numbers(folder):
    """The writes that the files in plain sight came from."""
    numbers = set()
    if (folder / "result.json").exists():
        assert all((folder / name).exists() for name in DATA_FILES)
        numbers.add(json.loads((folder / "result.json").read_text())["energy"])
    if (folder / "history.csv").exists():
        numbers.add(int((folder / "history.csv").read_text().split(",")[-1]))
    for name, dataset in (("solution.h5", "u"), ("state.h5", "values")):
        if (folder / name).exists():
            with h5py.File(folder / name, locking=False) as file:
                numbers.update(np.unique(file[dataset]))
    return numbers


def test_a_result_replaces_ours_and_leaves_the_rest(shared_tmp):
    folder = shared_tmp / "new" / "run 12:30 [é]"
    prepare_folder(WORLD, folder, replace=False)
    assert listing(folder) == set()
    on_root(WORLD, lambda: (folder / "notes.txt").write_text("mine"))
    prepare_folder(WORLD, folder, replace=False)
    write_result(folder, *numbered(1))
    assert listing(folder) == DATA_FILES | {"solution.png", "history.png", "notes.txt"}
    write_checkpoint(folder, *numbered(2))
    assert (stored_number(folder), stored_number(folder, prefer_checkpoint=True)) == (1, 2)
    write_result(folder, *numbered(3), pictures=False)
    assert listing(folder) == DATA_FILES | {"notes.txt"}
    assert stored_number(folder, prefer_checkpoint=True) == 3


def test_an_earlier_run_is_kept_until_there_is_a_new_one(shared_tmp):
    write_checkpoint(shared_tmp, *numbered(1))
    with pytest.raises(InputError, match=r"--force.*--restart"):
        prepare_folder(WORLD, shared_tmp, replace=False)
    prepare_folder(WORLD, shared_tmp, replace=True)
    assert stored_number(shared_tmp) == 1


@pytest.mark.parametrize("name", ["file", "file/below", "taken"])
def test_an_unusable_folder_is_refused(name, shared_tmp):
    on_root(WORLD, (shared_tmp / "file").touch)
    on_root(WORLD, lambda: (shared_tmp / "taken" / "history.csv").mkdir(parents=True))
    with pytest.raises(InputError, match="cannot be used"):
        prepare_folder(WORLD, shared_tmp / name, replace=True)


@contextmanager
def files_limited_to(size, applies=True):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size if applies else before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("write", [write_result, write_checkpoint])
@pytest.mark.parametrize("failing_rank", [0, -1])
def test_a_failed_write_leaves_what_was_there(write, failing_rank, shared_tmp):
    write_result(shared_tmp, *numbered(1), pictures=False)
    write_checkpoint(shared_tmp, *numbered(2))
    new = numbered(3, cells=30)
    with (
        pytest.raises(OutputError, match="too large"),
        files_limited_to(50_000, applies=WORLD.rank == failing_rank % WORLD.size),
    ):
        write(shared_tmp, *new)
    assert listing(shared_tmp) == DATA_FILES | {"checkpoint.h5"}
    assert visible_numbers(shared_tmp) == {1}
    assert stored_number(shared_tmp, prefer_checkpoint=True) == 2


@pytest.mark.serial
def test_every_moment_of_a_write_holds_one_whole_result(tmp_path, monkeypatch):
    folder, moments = tmp_path / "run", []
    write_result(folder, *numbered(1), pictures=False)
    write_checkpoint(folder, *numbered(2))

    def after_a_copy(operation):
        def wrapped(*args, **keywords):
            moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))
            return operation(*args, **keywords)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "pwrite", "unlink"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        write_result(folder, *numbered(3), pictures=False)
    seen = []
    for moment in moments:
        seen.append((stored_number(moment), stored_number(moment, prefer_checkpoint=True)))
        assert visible_numbers(moment) in ({1}, set(), {seen[-1][0]})
        prepare_folder(WORLD, moment, replace=True)
        assert listing(moment) - {"checkpoint.h5"} == DATA_FILES
        assert visible_numbers(moment) == {seen[-1][0]}
    assert seen == sorted(seen)
    assert set(seen) == {(1, 2), (3, 3)}


WRITE_FOREVER = """
import itertools, sys
from mpi4py import MPI
from dolfinx import fem
from nmom_fem import domains
from nmom_fem.storage.folder import write_checkpoint, write_result
u = fem.Function(fem.functionspace(domains.square(40), ("Lagrange", 2)))
for number in itertools.count(1):
    u.x.array[:] = number
    data = u, {"energy": number}, [{"iteration": 0, "energy": number}]
    write_result(sys.argv[1], *data, pictures=False)
    write_checkpoint(sys.argv[1], *data)
"""


@pytest.mark.serial
@pytest.mark.parametrize(("ranks", "delay"), [(1, 0.07), (2, 0.04)])
def test_a_killed_job_leaves_a_whole_result(ranks, delay, tmp_path):
    job = launch.start(["-c", WRITE_FOREVER, tmp_path], ranks)
    try:
        while not (tmp_path / "result.json").exists():
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.005)
        time.sleep(delay)
    finally:
        launch.kill(job)
        launch.finish(job)
    number = stored_number(tmp_path)
    assert stored_number(tmp_path, prefer_checkpoint=True) == number
    assert visible_numbers(tmp_path) in ({number - 1}, set(), {number})
    prepare_folder(WORLD, tmp_path, replace=True)
    assert listing(tmp_path) - {"checkpoint.h5"} == DATA_FILES


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a.json", {"a": [np.nan, -np.inf, np.float32(0.5)], "b": np.arange(2)})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [None, None, 0.5], "b": [0, 1]}


def test_csv_text_cannot_act_as_a_formula(tmp_path):
    texts = ["=1+1", " @x", "-u^2", "\tx", 'a,"b"\nc']
    write_csv(tmp_path / "a.csv", [{"+key": text, "number": np.float64(-0.1)} for text in texts])
    with (tmp_path / "a.csv").open(newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'+key", "'=1+1", "' @x", "'-u^2", "'\tx", 'a,"b"\nc')
    assert set(second[1:]) == {"-0.1"}


def test_a_failed_small_write_leaves_the_old_file(tmp_path):
    write_json(tmp_path / "a.json", 1)
    with pytest.raises(OutputError, match=r"a\.json"), files_limited_to(100):
        write_json(tmp_path / "a.json", list(range(100)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1\n"]
