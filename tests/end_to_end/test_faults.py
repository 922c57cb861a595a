"""Signals, kills, an error on one rank, leaks, and files from an earlier release."""

import json
import shutil
import signal
import time

import launch
import numpy as np
import psutil
import pytest
from exact import BARRIERS, BRATU_STABLE, CRITICAL_L, HENON, error
from places import TESTS
from pytest import approx

import nmom_fem as nm
from nmom_fem.mesh.points.locate import Locator

CASE = HENON["interval", 3, 2]
SOLVE = ["solve", "henon", "--p", 3, "--l", 2, "--domain", "interval"]
ENDLESS = ["--method", "steepest", "--step", 1e-7, "--max-iterations", 10**9]
SAMPLES = TESTS / "samples" / "format-1"


def started_until(path, arguments, ranks):
    process = launch.start(["-m", "nmom_fem", *arguments, "--quiet"], ranks)
    deadline = time.monotonic() + 120
    while not path.exists():
        if process.poll() is not None or time.monotonic() > deadline:
            launch.kill(process)
            pytest.fail(f"{path.name} was not written: {process.communicate()}")
        time.sleep(0.02)
    return process


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "number"),
    [(1, signal.SIGINT), (1, signal.SIGTERM), (2, signal.SIGTERM), (2, signal.SIGKILL)],
)
def test_stopped_run_goes_on_from_its_checkpoint(ranks, number, tmp_path):
    checkpoint = tmp_path / "checkpoint.h5"
    process = started_until(checkpoint, [*SOLVE, *ENDLESS, "--out", tmp_path], ranks)
    first = nm.load(tmp_path)
    if number == signal.SIGKILL:
        launch.kill(process)
    else:
        # One rank alone is signalled; the other must learn of it.
        job = psutil.Process(process.pid)
        [job, *job.children(recursive=True)][-1].send_signal(number)
    done = launch.finish(process, timeout=30)
    last = nm.load(tmp_path)
    assert (last.converged, last.status) == (False, "interrupted")
    if number != signal.SIGKILL:
        assert done.returncode == 128 + number
        assert done.stderr.count("continue with --restart") == 1
        assert last.iterations > first.iterations
    assert error(nm.solve(CASE.problem(), restart=tmp_path, out=tmp_path), CASE.energy) < 1e-6
    assert not checkpoint.exists()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("study", "arguments", "key"),
    [
        ("sweep", ["henon", "--p", 3, "--l", "0:2:21", "--domain", "interval"], "results"),
        ("critical", ["--p", "2:3:21", "--domain", "interval"], "points"),
    ],
)
@pytest.mark.slow
def test_killed_study_resumes(study, arguments, key, tmp_path):
    command, journal = [study, *arguments, "--out", tmp_path], tmp_path / f"{study}.json"
    process = started_until(journal, command, ranks=2)
    launch.kill(process)
    launch.finish(process)
    before = json.loads(journal.read_text())[key]
    done = launch.cli(*command, "--json")
    after = json.loads(done.stdout)[key]
    assert done.returncode == 0
    assert 0 < len(before) < len(after) == 21
    assert after[: len(before)] == before
    if study == "sweep":
        assert (after[0]["ranks"], after[-1]["ranks"]) == (2, 1)
        assert after[-1]["energy"] == approx(CASE.energy, rel=1e-6)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_stopped_diagram_resumes_and_force_replaces_only_its_files(number, tmp_path):
    command = ["branch", "henon", "--p", 3, "--l", "0:3", "--domain", "interval", "--out", tmp_path]
    process = started_until(tmp_path / "branch-0/point-0014/state.h5", command, ranks=1)
    process.send_signal(number)
    launch.finish(process)
    stored = json.loads((tmp_path / "branches.json").read_text())
    first, second = json.loads(launch.cli(*command, "--json", ranks=2).stdout)["branches"]
    before = stored["branches"][0]["points"]
    assert not stored["finished"] and first["points"][: len(before)] == before
    assert len(before) >= (15 if number == signal.SIGTERM else 1)
    assert [e["value"] for e in first["events"]] == approx([CRITICAL_L["interval"][3]], rel=1e-6)
    assert second["points"][-1]["value"] == 3
    (tmp_path / "branch-1/notes.txt").write_text("mine")
    assert launch.cli(*command, "--depth", 0, "--force").returncode == 0
    assert [path.name for path in tmp_path.glob("branch-1*/*")] == ["notes.txt"]
    assert not (tmp_path / "branch-1.xdmf").exists()


FAULT_ON_RANK_1 = """
import sys
import nmom_fem as nm
from mpi4py import MPI
from nmom_fem.cli.main import main
from nmom_fem.manifolds.nehari import PowerNehari

if MPI.COMM_WORLD.rank == 1:
    PowerNehari.point = lambda *_: 1 / 0
if len(sys.argv) > 1:
    sys.exit(main())
nm.solve(nm.henon(nm.domains.interval(), 3))
"""


@pytest.mark.serial
@pytest.mark.parametrize("arguments", [SOLVE, []], ids=["command", "script"])
def test_error_on_one_rank_ends_all(arguments):
    done = launch.run(["-c", FAULT_ON_RANK_1, *arguments], ranks=2, timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError") == 1


MANY_SOLVES = """
import contextlib, gc, json, sys, psutil
import nmom_fem as nm
from mpi4py import MPI
from nmom_fem.cli.main import main

def usage():
    gc.collect()
    # Leaked communicators leave fewer to be had (MPICH), or push the handles up (Open MPI).
    copies = []
    with contextlib.suppress(MPI.Exception):
        while len(copies) < 3000:
            copies.append(MPI.COMM_WORLD.Dup())
    highest = max(copy.py2f() for copy in copies)
    for copy in copies:
        copy.Free()
    return psutil.Process().memory_info().rss, -len(copies), highest

for count in range(30 + int(sys.argv[1])):
    if count == 30:
        before = usage()
    if command := sys.argv[2:]:
        with contextlib.redirect_stdout(sys.stderr):
            assert main(command) == 0
    else:
        assert nm.solve(nm.henon(nm.domains.interval(16), 3, count / 4000), starts=1).converged
after = usage()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([late - early for early, late in zip(before, after)]))
"""


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "arguments"),
    [
        pytest.param(1, [300], marks=pytest.mark.exhaustive),
        pytest.param(2, [300], marks=pytest.mark.exhaustive),
        (1, [20, "solve", "henon", "--p", 3, "--domain", "interval", "--starts", 1]),
    ],
)
def test_many_solves_leak_nothing(ranks, arguments):
    done = launch.run(["-c", MANY_SOLVES, *arguments], ranks=ranks)
    assert done.returncode == 0, done.stderr
    memory, *communicators = json.loads(done.stdout)
    assert memory < 10e6
    assert max(communicators) < 10


def test_restart_onto_another_mesh_and_degree(shared_tmp):
    case = HENON["disk", 3, 1]
    first = nm.solve(case.problem(16), out=shared_tmp)
    again = nm.solve(case.problem(24, degree=4), restart=shared_tmp)
    assert again.history[0]["energy"] == approx(first.energy, rel=1e-3)
    assert error(again, case.energy) < 1e-6


def test_result_of_format_1_opens():
    record, result = (
        json.loads((SAMPLES / "result/result.json").read_text()),
        nm.load(SAMPLES / "result"),
    )
    assert {key: result.record()[key] for key in record} == record
    assert len(result.history) == result.iterations + 1
    values, _ = Locator(result.u.function_space.mesh).evaluate(
        result.u, np.array([[*result.peak, 0]])
    )
    assert values[0, 0] == approx(record["max_value"], rel=1e-10)
    again = nm.solve(HENON["disk", 3, 1].problem(8), restart=SAMPLES / "result")
    assert (again.iterations, again.energy) == (0, approx(record["energy"], rel=1e-12))


def test_complex_result_of_format_1_opens():
    record = json.loads((SAMPLES / "complex/result.json").read_text())
    assert {key: nm.load(SAMPLES / "complex").record()[key] for key in record} == record
    problem = nm.gpe(nm.domains.square(6, size=4), interaction=20, rotation=0.7)
    again = nm.solve(problem, restart=SAMPLES / "complex", verify=False)
    assert again.energy == approx(record["energy"], rel=1e-10)


@pytest.mark.parametrize("name", ["mixture", "hexahedra", "axisymmetric", "barrier"])
def test_other_results_of_format_1_open(name):
    record, result = (
        json.loads((SAMPLES / name / "result.json").read_text()),
        nm.load(SAMPLES / name),
    )
    assert {key: result.record()[key] for key in record} == record
    assert result(np.array([result.peak])).max() == approx(record["max_value"], rel=1e-10)


@pytest.mark.serial
def test_diagram_of_format_1_opens(tmp_path):
    copy = shutil.copytree(SAMPLES / "branch", tmp_path / "branch")
    equation = ["general", "--potential", "k*exp(u)", "--set", "k=0.8:1", "--domain", "interval"]
    options = ["--cells", 4, "--stable", "--max-value", 1.3, "--restart", copy, "--json"]
    (new,) = json.loads(launch.cli("branch", *equation, *options).stdout)["branches"]
    (old,) = json.loads((copy / "branches.json").read_text())["branches"]
    assert {name: new[name] for name in old} == old


def test_checkpoint_of_format_1_opens():
    assert nm.load(SAMPLES / "checkpoint").status == "interrupted"
    assert error(nm.solve(CASE.problem(), restart=SAMPLES / "checkpoint"), CASE.energy) < 1e-6


@pytest.mark.serial
@pytest.mark.parametrize(
    ("study", "arguments", "key"),
    [
        (
            "sweep",
            ["henon", "--p", 3, "--l", "1,2", "--domain", "interval", "--cells", 8],
            "results",
        ),
        ("critical", ["--p", "2,3", "--domain", "interval"], "points"),
    ],
)
def test_study_of_format_1_opens(study, arguments, key, tmp_path):
    copy = shutil.copytree(SAMPLES / study, tmp_path / study)
    done = launch.cli(study, *arguments, "--restart", copy, "--json")
    saved = json.loads((SAMPLES / study / f"{study}.json").read_text())[key]
    for old, new in zip(saved, json.loads(done.stdout)[key], strict=True):
        assert {name: new[name] for name in old} == old


@pytest.mark.serial
@pytest.mark.slow
def test_killed_diagram_goes_on(tmp_path):
    command = ["branch", *SOLVE[1:4], "--l", "0:2", "--domain", "interval", "--out", tmp_path]
    process = started_until(tmp_path / "branch-0/point-0003", command, ranks=2)
    launch.kill(process)
    launch.finish(process)
    before = json.loads((tmp_path / "branches.json").read_text())
    even, lopsided = json.loads(launch.cli(*command, "--json").stdout)["branches"]
    known = before["branches"][0]["points"]
    assert not before["finished"] and even["points"][: len(known)] == known
    assert [event["value"] for event in even["events"]] == approx([CRITICAL_L["interval"][3]])
    assert lopsided["points"][-1]["energy"] == approx(CASE.energy, rel=1e-6)


LONG_SWEEP = """
import sys
import nmom_fem as nm

mesh = nm.domains.interval(8)
values = [count / 1000 for count in range(600)]
points = nm.sweep(lambda l: nm.henon(mesh, 3, l), values, initial="1 - x^2", out=sys.argv[1])
print(sum(point.converged for point in points))
"""


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.exhaustive
def test_long_sweep_resumes(tmp_path):
    process = launch.start(["-c", LONG_SWEEP, tmp_path])
    while not (tmp_path / "point-0580").exists() and process.poll() is None:
        time.sleep(0.02)
    launch.kill(process)
    assert launch.finish(process).stdout == ""
    assert launch.run(["-c", LONG_SWEEP, tmp_path]).stdout == "600\n"


def bratu():
    return nm.general(nm.domains.interval(), "0.5*exp(u)")


@pytest.mark.parametrize("start", [None, "4*cos(pi*x/2)"])
def test_stable_solution_is_reached_from_its_saddle_and_from_beyond(start, shared_tmp):
    nm.solve(bratu(), out=shared_tmp)
    how = {"initial": start, "force": True} if start else {"restart": shared_tmp}
    result = nm.solve(bratu(), stable=True, out=shared_tmp, **how)
    assert error(result, BRATU_STABLE) < 1e-8
    assert nm.load(shared_tmp).energy == result.energy


@pytest.mark.filterwarnings("ignore::nmom_fem.NotConvergedWarning")
def test_failed_run_leaves_a_good_result_in_place(shared_tmp):
    good = nm.solve(CASE.problem(), out=shared_tmp)
    other = nm.henon(nm.domains.interval(), 2, 3)
    failed = nm.solve(other, max_iterations=1, starts=1, out=shared_tmp, force=True)
    assert not failed.converged and "keeps its earlier result" in failed.warnings[-1]
    assert nm.load(shared_tmp).record() == good.record()
    finished = nm.solve(other, restart=shared_tmp, out=shared_tmp)
    assert error(finished, HENON["interval", 2, 3].energy) < 1e-6
    assert nm.load(shared_tmp).energy == finished.energy


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_counting_modes_shows_progress_and_stops(ranks):
    # It has a hundred negative modes, and counting them is the first thing that it does.
    process = launch.start(["-m", "nmom_fem", "solve", "power", "--p", 3, "--a=-350"], ranks)
    assert any("finding eigenvalues" in line for line in process.stderr)
    job = psutil.Process(process.pid)
    [job, *job.children(recursive=True)][-1].send_signal(signal.SIGTERM)
    done = launch.finish(process, timeout=30)
    assert done.returncode == 128 + signal.SIGTERM
    assert "search" not in done.stderr


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_rotating_ring_gets_to_its_search_and_stops(ranks):
    ring = ["gpe", "--trap", "2*(r-5)^2", "--interaction", 100, "--rotation", 0.5]
    process = launch.start(["-m", "nmom_fem", "solve", *ring], ranks)
    assert any(line.startswith("search") for line in process.stderr)
    job = psutil.Process(process.pid)
    [job, *job.children(recursive=True)][-1].send_signal(signal.SIGTERM)
    assert launch.finish(process, timeout=30).returncode == 128 + signal.SIGTERM


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "number"),
    [pytest.param(1, signal.SIGTERM, marks=pytest.mark.exhaustive), (2, signal.SIGKILL)],
)
def test_stopped_barrier_goes_on_from_its_checkpoint(ranks, number, tmp_path):
    command = ["barrier", "general", "--potential", "-25*(1 - u^2)^2/4", "--dirichlet", "none"]
    command += ["--cells", 40, "--out", tmp_path]
    process = started_until(tmp_path / "checkpoint.h5", command, ranks)
    launch.kill(process) if number == signal.SIGKILL else process.send_signal(number)
    launch.finish(process, timeout=30)
    assert nm.load(tmp_path).status == "interrupted"
    assert launch.cli(*command, "--restart", tmp_path, ranks=3 - ranks).returncode == 0
    assert nm.load(tmp_path).barrier == approx(BARRIERS["square"][1], rel=1e-4)


SIGNALS_DURING_FACTORS = """
import os, signal, subprocess
import nmom_fem as nm
from nmom_fem.discrete import riesz
from nmom_fem.discrete.assembly import Assembler

problem, heard = nm.henon(nm.domains.cube(15), 3), []
matrix = Assembler(problem).matrix(problem.laplace_form())
signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
sending = 'exec >/dev/null 2>&1; while kill -TERM "$0"; do sleep 0.01; done'
sender = subprocess.Popen(["sh", "-c", sending, str(os.getpid())])
solver = riesz.RieszMap(matrix, riesz.use_shared_factor, riesz.SolverChoice())
print(solver.has_negative_pivot(), bool(heard))
sender.kill()
sender.wait()
solver.close()
"""


@pytest.mark.serial
def test_factoring_leaves_sigterm_to_its_handler():
    done = launch.run(["-c", SIGNALS_DURING_FACTORS])
    assert (done.returncode, done.stdout) == (0, "False True\n"), done.stderr
