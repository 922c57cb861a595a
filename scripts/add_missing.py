"""Usage: add_missing.py [--dev]. Add with pip what this Python lacks, beside its own DOLFINx."""

import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from requirements import CHECKOUT, list_requirements


def is_installed(name: str) -> bool:
    return any(metadata.distributions(name=name)) or find_spec(name) is not None


def can_add_gmsh() -> bool:
    """Not over conda's, which pip does not see: the wheel has files of the same names."""
    has_wheel = sys.platform != "linux" or platform.machine() == "x86_64"
    return has_wheel and not any(Path(sys.prefix).glob("conda-meta/gmsh-[0-9]*.json"))


def list_missing(extras: list[str]) -> list[str]:
    required = list_requirements(*extras, *(["gmsh"] if can_add_gmsh() else []))
    return [name + bounds for name, bounds in required.items() if not is_installed(name)]


def hold_conda_packages() -> str:
    """Constraints under which pip fails rather than replace one of conda's packages."""
    return "".join(
        f"{package.name}=={package.version}\n"
        for package in metadata.distributions()
        if is_from_conda(package)
    )


def is_from_conda(package: metadata.Distribution) -> bool:
    # Not every conda package names its installer, but pip and uv always do.
    installer = (package.read_text("INSTALLER") or "conda").strip()
    prefix = Path(sys.base_prefix).resolve()
    inside = Path(str(package.locate_file(""))).resolve().is_relative_to(prefix)
    return installer == "conda" and inside and (prefix / "conda-meta").is_dir()


def install(*arguments: str) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as held:
        print(hold_conda_packages(), file=held, flush=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", held.name]
        if subprocess.run([*pip, *arguments]).returncode:
            sys.exit(f"pip could not install {' '.join(arguments)}")


def main() -> None:
    if missing := list_missing(["dev"] if "--dev" in sys.argv else []):
        print(f"Installing {' '.join(missing)} beside the DOLFINx of {sys.executable}", flush=True)
        install(*missing)
    folders = (sysconfig.get_path("scripts"), sysconfig.get_path("scripts", "posix_user"))
    if not any(shutil.which("nmom-fem", path=folder) for folder in folders):
        print(f"Installing nmom-fem beside the DOLFINx of {sys.executable}", flush=True)
        install("--no-deps", "--editable", str(CHECKOUT))


if __name__ == "__main__":
    main()
