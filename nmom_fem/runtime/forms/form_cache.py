"""A cache of compiled forms that needs no locks and trusts no half-written file.

Left alone, FFCx builds in place and makes other processes wait for it, so a killed build blocks
every later run. Here each form has a folder of its own, which FFCx only ever reads. A build runs
in a private folder, and its library is moved over in one step, after a seal named by its checksum.
"""

import shutil
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import dolfinx.jit
from cffi import VerificationError

from nmom_fem.errors import SetupError
from nmom_fem.runtime.advice import first_line
from nmom_fem.runtime.installation.home import make_private_folder

# How a build fails for no fault of the form: in writing, in loading, or in the C compiler.
MACHINE_FAULTS = (OSError, ImportError, VerificationError)

_BUILD_PREFIX = "building-"
_ABANDONED_AFTER_SECONDS = 24 * 3600  # far longer than any build runs


def cache_folder() -> Path:
    """Our part of DOLFINx's cache, which XDG_CACHE_HOME moves."""
    return (dolfinx.jit.get_options()["cache_dir"] / "nmom-fem").absolute()


def find_entry(key: str) -> Path | None:
    """The folder that holds the whole compiled form, if there is one."""
    return next((root / key for root in _roots() if _is_complete(root / key)), None)


def add_entry(key: str, build: Callable[[Path], object]) -> Path:
    """Let `build` compile into an empty folder, and keep the library wherever there is room."""
    faults = []
    for root in _roots():
        try:
            _build_entry(root / key, build)
        except MACHINE_FAULTS as error:
            faults.append(f"{root}: {first_line(error)}")
        else:
            return root / key
    raise SetupError(
        f"A form could not be built ({'; '.join(faults)}). Check that the C compiler works "
        "(nmom-fem doctor), or set XDG_CACHE_HOME to a writable folder with free space."
    )


def _roots() -> Iterator[Path]:
    """The cache's folder, then a spare one for when it is read-only or full."""
    yield cache_folder()
    # Its libraries get loaded, so nobody else may have been able to write there.
    if spare := make_private_folder("forms"):
        yield spare


def _library(folder: Path) -> Path:
    for library in folder.glob("libffcx_*.so"):
        return library
    raise FileNotFoundError(f"no compiled form in {folder}")


def _marker_names(library: Path) -> list[str]:
    """The two files by which FFCx knows a finished build, and our checksum's seal."""
    module = library.name.partition(".")[0]
    return [f"{module}.c", f"{module}.c.cached", f"{zlib.crc32(library.read_bytes()):08x}.seal"]


def _is_complete(entry: Path) -> bool:
    # Loading a truncated library would kill the process with a bus error, so check it first.
    try:
        return all((entry / name).exists() for name in _marker_names(_library(entry)))
    except OSError:
        return False


def _build_entry(entry: Path, build: Callable[[Path], object]) -> None:
    entry.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_builds(entry.parent)
    with tempfile.TemporaryDirectory(
        prefix=_BUILD_PREFIX, dir=entry.parent, ignore_cleanup_errors=True
    ) as folder:
        build(Path(folder))
        if _is_complete(entry):  # Another job was faster, and may be using its library.
            return
        library = _library(Path(folder))
        for name in _marker_names(library):
            (entry / name).touch()
        library.replace(entry / library.name)


def _remove_abandoned_builds(root: Path) -> None:
    for folder in root.glob(f"{_BUILD_PREFIX}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(folder)
