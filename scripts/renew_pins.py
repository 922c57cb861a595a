"""Usage: renew_pins.py [--upgrade]. Bring pins/ and requirements.txt in line with what is asked.

The wishes are those of pyproject.toml and docker/environment.yml. Without --upgrade, every pin
stays as it is, and only new packages are added and unused ones dropped.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from requirements import CHECKOUT, EXTRAS, list_conda_requirements

# The pins must install on old cluster nodes too, whatever machine renews them.
OLDEST_MACHINE = {
    "CONDA_OVERRIDE_ARCHSPEC": "x86_64",
    "CONDA_OVERRIDE_GLIBC": "2.28",
    "CONDA_OVERRIDE_CUDA": "",
}
CONDA_PYTHON = "python=3.13"
WHEELS_PYTHON = "3.12"  # the oldest, so that the pins hold for the newer ones too
HOW_TO_RENEW = "# Written by `make pins`: see docs/installation.md."


def capture(*command: object) -> str:
    done = subprocess.run(
        [str(word) for word in command],
        cwd=CHECKOUT,
        env=os.environ | OLDEST_MACHINE,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(
            f"{done.stdout}{done.stderr}\nIf an old pin is in the way, run: make pins UPGRADE=1"
        )
    return done.stdout


def call_conda_function(*words: str) -> list[str]:
    return capture("bash", "-c", 'source scripts/conda.sh; "$@"', "bash", *words).splitlines()


def read_pins(path: Path) -> list[str]:
    if "--upgrade" in sys.argv or not path.exists():
        return []
    return [line for line in path.read_text().splitlines() if not line.startswith("#")]


def solve_conda(wishes: list[str], pins: list[str], scratch: Path) -> list[str]:
    """What the wishes need, as name=version=build, keeping to the pins of those that have one."""
    (conda,) = call_conda_function("find_conda")
    # A pin binds a package without asking for it, but only in an environment that exists.
    records = scratch / "conda" / "conda-meta"
    records.mkdir(parents=True, exist_ok=True)
    (records / "history").touch()
    (records / "pinned").write_text("".join(f"{pin}\n" for pin in pins))
    options = ["--dry-run", "--json", "--yes", "--override-channels", "--channel", "conda-forge"]
    plan = json.loads(capture(conda, "install", *options, "--prefix", records.parent, *wishes))
    return sorted(
        f"{package['name']}={package['version']}={package['build_string']}"
        for package in plan["actions"]["LINK"]
    )


def renew_conda(mpi: str, scratch: Path) -> None:
    path = CHECKOUT / "pins" / f"{mpi}.txt"
    wishes = [CONDA_PYTHON, *call_conda_function("list_unpinned_packages", mpi)]
    extras = list_conda_requirements(*(extra for extra in EXTRAS if extra != "wheels"))
    everything = solve_conda([*wishes, *map("".join, extras.items())], read_pins(path), scratch)
    needed = solve_conda(wishes, everything, scratch)
    lines = [
        f"# conda-forge's packages with {mpi}, for x86-64 Linux with glibc 2.28 or newer.",
        HOW_TO_RENEW,
        *needed,
        "# Tools and extras, which the image leaves out.",
        *(pin for pin in everything if pin not in needed),
    ]
    path.write_text("\n".join(lines) + "\n")


def renew_wheels(scratch: Path) -> None:
    path, kept = CHECKOUT / "requirements.txt", scratch / "kept.txt"
    kept.write_text("\n".join(read_pins(path)))
    options = ["--dry-run", "--quiet", "--ignore-installed", "--report", "-", "--constraint", kept]
    target = ["--python-version", WHEELS_PYTHON, "--only-binary", ":all:", "--target", scratch]
    project = f".[{','.join(EXTRAS)}]"
    report = json.loads(capture(sys.executable, "-m", "pip", "install", *options, *target, project))
    packages = [entry["metadata"] for entry in report["install"] if not entry["is_direct"]]
    packages.sort(key=lambda package: package["name"].lower())
    lines = [
        "# The wheels, for Python 3.12 and 3.13 on x86-64 Linux.",
        HOW_TO_RENEW,
        *(f"{package['name']}=={package['version']}" for package in packages),
    ]
    path.write_text("\n".join(lines) + "\n")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="nmom-fem-pins-") as scratch:
        for mpi in ("mpich", "openmpi"):
            renew_conda(mpi, Path(scratch))
        renew_wheels(Path(scratch))


if __name__ == "__main__":
    main()
