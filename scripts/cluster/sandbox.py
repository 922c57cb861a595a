"""What the checks of clusters share: namespaces of their own, and ways to run and to wait."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
_TIMEOUT_SECONDS = 900


def require(condition: object, complaint: object) -> None:
    if not condition:
        sys.exit(f"The check failed: {complaint}")


def run(*command: object, must_pass: bool = True, env: dict[str, str] | None = None) -> str:
    """What the command printed, on both streams."""
    done = subprocess.run(
        [str(word) for word in command],
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=_TIMEOUT_SECONDS,
    )
    require(done.returncode == 0 or not must_pass, f"{done.args}:\n{done.stdout}")
    return done.stdout


def wait_for(what: str, happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not happened():
        require(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.1)


def write_script(path: Path, text: str) -> Path:
    path.write_text(text)
    path.chmod(0o755)
    return path


def uses_open_mpi() -> bool:
    return "Open MPI" in run("mpirun", "--version")


def install_packages(*names: str) -> None:
    """Those of these Debian packages that are missing."""
    query = ("dpkg-query", "--show", "--showformat", "${db:Status-Status}")
    if missing := [name for name in names if run(*query, name, must_pass=False) != "installed"]:
        install = 'source "$0" && apt_install "$@"'
        run("bash", "-c", install, CHECKOUT / "scripts/apt.sh", *missing)


def enter_sandbox(*packages: str) -> None:
    """Start this script again, cut off from the network and in an empty working folder.

    There it is process 1, so every daemon, mount and interface that it makes ends with it.
    """
    if os.getpid() == 1 and os.environ.get("NMOM_SANDBOX"):
        run("mount", "-t", "tmpfs", "none", "/run")
        run("ip", "link", "set", "lo", "up")
        return
    require(os.geteuid() == 0, "namespaces need root")
    install_packages("iproute2", *packages)
    namespaces = ["--net", "--uts", "--ipc", "--pid", "--mount-proc", "--fork", "--kill-child"]
    script = [sys.executable, Path(sys.argv[0]).resolve()]
    with tempfile.TemporaryDirectory(prefix="nmom-fem-cluster-") as folder:
        marked = os.environ | {"NMOM_SANDBOX": "1"}
        command = ["setpriv", "--pdeathsig", "KILL", "unshare", *namespaces, *script]
        sys.exit(subprocess.call(command, cwd=folder, env=marked))
