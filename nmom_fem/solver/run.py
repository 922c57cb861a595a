"""What goes on beside the iteration: progress, timing, checkpoints and requests to stop."""

import signal
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from mpi4py import MPI

from nmom_fem.analysis.symmetry.symmetries import Symmetries
from nmom_fem.discrete.riesz import SolverChoice
from nmom_fem.errors import InputError, Stopped
from nmom_fem.levels.level import Level
from nmom_fem.levels.transfer import Transfer
from nmom_fem.manifolds.protocol import Manifold, Point
from nmom_fem.mesh.tagged import global_cells
from nmom_fem.optimize.loop import Iterate, Status
from nmom_fem.runtime import heartbeat, signals
from nmom_fem.runtime.parallel import reduced
from nmom_fem.runtime.progress import Progress
from nmom_fem.solver.result import Result, versions
from nmom_fem.solver.settings import Settings
from nmom_fem.solver.starts.schedule import StartSchedule
from nmom_fem.storage import folder

_FIRST_CHECKPOINT, _CHECKPOINT_INTERVAL = 1.0, 5.0  # seconds
_CHECKPOINT_SHARE = 0.05  # of the time, at most


class Run:
    """One solve's surroundings. `target` is the level whose solution is wanted."""

    target: Level
    symmetries: Symmetries
    may_collapse = False  # whether the energy may gain by shrinking a solution to a point
    far_energy = float("inf")  # that a state can have by leaving for infinity, at most
    may_outgrow = False  # whether a state that reaches the walls of a box will get a larger one
    is_start = False  # of a branch, which needs neither the other minima nor the asymmetry
    seeks_pass = False  # so that only the iterates of a climb are worth a checkpoint
    schedule: StartSchedule | None = None  # of the starts, in a fine sweep

    def __init__(self, comm: MPI.Comm, settings: Settings) -> None:
        self.comm, self.settings = comm, settings
        self.progress = Progress(comm, settings.quiet)
        self.warnings: list[str] = []
        self.obstacles: list[str] = []
        self.negative_modes: int | None = 0
        self.resources = ExitStack()
        self.resources.callback(self.progress.clear)
        self.choice = SolverChoice(settings.petsc_options, settings.follows_paper)
        self.searching = False  # while true, an iterate may belong to a higher minimum
        self._began = self._switched = time.perf_counter()
        self._phases, self._spent = ["setup"], defaultdict[str, float](float)
        self._next_checkpoint = _FIRST_CHECKPOINT
        self._latest: tuple[Level, Point, list[dict[str, Any]]] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self.resources.__exit__(kind, error, trace)
        if type(error) is InputError:
            reasons = [f"Note that {each}" for each in self.obstacles if each not in str(error)]
            error.args = (". ".join([str(error), *reasons]),)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time inside under `name`, except for that of inner phases."""
        self._book()
        self._phases.append(name)
        try:
            self.poll()
            with heartbeat.listening(self.comm, self._hear):
                yield
        finally:
            self._book()
            self._phases.pop()

    def warn(self, *messages: str) -> None:
        self.warnings += [message for message in messages if message not in self.warnings]

    def note_obstacles(self, reasons: Iterable[str]) -> None:
        """Warn of why there may be no ground state; a refusal will say it too."""
        self.obstacles = list(dict.fromkeys([*self.obstacles, *reasons]))
        self.warn(*self.obstacles)

    def aim_at(self, level: Level) -> None:
        self.target, self._latest = level, None

    def forget_iterate(self) -> None:
        """Drop the latest iterate, which is about to lose its level or is no checkpoint."""
        self._latest = None

    def observe(
        self, manifold: Manifold, history: list[dict[str, Any]], point: Point, iterate: Iterate
    ) -> None:
        """Add an iterate to its history, and show it."""
        history.append(vars(iterate) | {"iteration": len(history), "seconds": self._elapsed()})
        level = manifold.level
        if manifold.is_climbed or not self.seeks_pass:
            self._latest = level, point, history
        with heartbeat.listening(self.comm, self._hear):
            heartbeat.beat(
                self.comm,
                f"{level.dofs:,} unknowns: step {len(history) - 1}, energy {iterate.energy:.10g}, "
                f"relative gradient {iterate.gradient_norm / point.norm:.1e}",
            )

    def poll(self) -> None:
        """Write a checkpoint if one is due, and raise Stopped if any rank was signalled."""
        due = self.settings.out is not None and self._elapsed() >= self._next_checkpoint
        stop, due = reduced(self.comm, (signals.pending(), due), MPI.MAX)
        saved = bool(stop or due) and self._checkpoint()
        if stop:
            advice = f"; continue with --restart {self.settings.out}" if saved else ""
            raise Stopped(f"stopped by {signal.Signals(stop).name}{advice}", stop)

    def result(self, level: Level, point: Point, history: list[dict], **facts: Any) -> Result:
        """Make a Result with everything that needs no analysis filled in."""
        problem, mesh = level.problem, level.problem.mesh
        self._book()
        seconds = self.comm.bcast({**self._spent, "total": self._elapsed()})
        for row, moment in zip(
            history, self.comm.bcast([r["seconds"] for r in history]), strict=True
        ):
            row["seconds"] = moment
        basics = {
            "u": point.u,
            "energy": point.energy,
            "h_norm": point.norm,
            "negative_modes": self.negative_modes,
            "gradient_norm": history[-1]["gradient_norm"],
            "iterations": len(history) - 1,
            "dofs": level.dofs,
            "cells": global_cells(mesh),
            "ranks": self.comm.size,
            "warnings": [*mesh.labels.notes, *self.warnings],
            "problem": problem.description | mesh.labels.source | {"degree": problem.degree},
            "settings": self.settings.as_record(),
        }
        return Result(**(basics | facts), versions=versions(), seconds=seconds, history=history)

    def _hear(self, doing: str) -> None:
        self.progress.update(f"{self._phases[-1]}, {doing}")
        self.poll()

    def _checkpoint(self) -> bool:
        if self.settings.out is None or self._latest is None:
            return False
        began, (level, point, history) = self._elapsed(), self._latest
        if (
            level.problem.components != self.target.problem.components
        ):  # only a start is being prepared
            return False
        assembler = self.target.assembler
        u = assembler.function(assembler.lifted(Transfer(level, self.target).state(point.x)))
        state = self.result(self.target, point, history, converged=False, status=Status.INTERRUPTED)
        record = state.record() | {"searching": self.searching}
        folder.write_checkpoint(self.settings.out, u, record, history)
        cost = self._elapsed() - began
        self._next_checkpoint = self._elapsed() + max(
            _CHECKPOINT_INTERVAL, cost / _CHECKPOINT_SHARE
        )
        return True

    def _elapsed(self) -> float:
        return time.perf_counter() - self._began

    def _book(self) -> None:
        now = time.perf_counter()
        self._spent[self._phases[-1]] += now - self._switched
        self._switched = now
