"""The memory limits that Linux's control groups put on this process, as Slurm and Docker do."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PROCESS = Path("/proc/self")

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def read_memory_limits() -> dict[int, int]:
    """The bytes allowed to each group that holds this process, by the group's inode.

    A path would not do, as it differs between the containers of one node.
    """
    limits = {}
    for path in _list_limit_files(PROCESS):
        with suppress(OSError, ValueError):  # no limit: the file is absent, or says "max"
            limits[path.parent.stat().st_ino] = int(path.read_text())
    return limits


@cache  # a branch poses its problem thousands of times
def _list_limit_files(process: Path) -> list[Path]:
    """The limit files of this group and its ancestors: Slurm limits the job, not the task."""
    groups, files = _read_own_groups(process), []
    for kind, top, mount_point in _read_mounts(process):
        if kind in groups and groups[kind].is_relative_to(top):
            group = groups[kind].relative_to(top)
            files += [mount_point / each / _LIMIT_FILES[kind] for each in (group, *group.parents)]
    return files


def _read_own_groups(process: Path) -> dict[str, Path]:
    """This process's memory control group in version 1 ("cgroup") and version 2 ("cgroup2")."""
    groups = {}
    for line in _read_lines(process / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    return groups


def _read_mounts(process: Path) -> Iterator[tuple[str, Path, Path]]:
    """The kind of each mounted tree, the group at its top, and its place."""
    for line in _read_lines(process / "mountinfo"):
        mount, _, file_system = line.partition(" - ")
        kind, *_, options = file_system.split(" ")
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(",")):
            top, mount_point = map(_unescape, mount.split(" ")[3:5])
            yield kind, Path(top), Path(mount_point)


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read_lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").split("\n")[:-1]
    except OSError:  # not Linux
        return []
