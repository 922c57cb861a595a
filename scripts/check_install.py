"""Install the committed project as a user would, and solve on two ranks on every built-in domain.

It is installed twice, from a wheel and from a git URL, each time into a new environment outside
the checkout, with an empty form cache and with no pinned versions.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PROBLEM = ("solve", "henon", "--p", "3", "--l", "0")
DOMAINS = ("interval", "square", "cube", "disk", "ball", "annulus", "lshape", "dumbbell")
EXACT_ENERGY = {"interval": 1.969507501346, "square": 9.440850917193, "disk": 10.99035390648}


class Environment:
    """A new virtual environment, whose commands cannot see the checkout."""

    def __init__(self, folder: Path):
        venv.create(folder / "venv", with_pip=True, symlinks=True)
        self.folder = folder
        self.bin = folder / "venv" / "bin"
        self.variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        self.variables["PATH"] = f"{self.bin}{os.pathsep}{os.environ['PATH']}"

    def run(
        self, program: str, *args: object, must_pass: bool = True
    ) -> subprocess.CompletedProcess:
        command = [str(self.bin / program), *map(str, args)]
        # pip may keep its downloads between runs; the form cache must start empty.
        cache = {} if program == "pip" else {"XDG_CACHE_HOME": str(self.folder / "cache")}
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.variables | cache,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=900,
        )
        require(done.returncode == 0 or not must_pass, f"{command}:\n{done.stdout}{done.stderr}")
        return done


def require(condition: bool, complaint: str) -> None:
    if not condition:
        sys.exit(f"Installation check failed: {complaint}")


def check_advice_without_dolfinx(environment: Environment) -> None:
    done = environment.run("nmom-fem", *PROBLEM, "--domain", "interval", must_pass=False)
    advised = done.returncode != 0 and "[wheels]" in done.stderr and "Traceback" not in done.stderr
    require(advised, f"without DOLFINx, the message is:\n{done.stderr}")


def solve(environment: Environment, domain: str) -> None:
    options = ("--domain", domain, "--cells", 8, "--out", domain, "--json")
    result = json.loads(environment.run("mpirun", "-n", 2, "nmom-fem", *PROBLEM, *options).stdout)
    energy = result["energy"]
    solved = result["converged"] and result["ranks"] == 2 and result["morse_index"] == 1
    require(solved and energy > 0, f"no ground state on the {domain}: {result}")
    if domain in EXACT_ENERGY:
        require(math.isclose(energy, EXACT_ENERGY[domain], rel_tol=0.01), f"{domain}: {energy}")
    for name in ("result.json", "solution.xdmf", "solution.png"):
        require((environment.folder / domain / name).is_file(), f"{domain}/{name} is missing")
    print(f"  {domain:<9} energy {energy:.8g}", flush=True)


def install_from_wheel(folder: Path) -> Environment:
    environment = Environment(folder)
    # Building in a clone keeps untracked files out of the wheel, and build/ out of the checkout.
    subprocess.run(["git", "clone", "--quiet", CHECKOUT, folder / "clone"], check=True)
    environment.run("pip", "wheel", "--no-deps", "--wheel-dir", "dist", "./clone")
    (wheel,) = (folder / "dist").glob("*.whl")
    environment.run("pip", "install", wheel)
    check_advice_without_dolfinx(environment)
    environment.run("pip", "install", f"{wheel}[wheels]")
    return environment


def install_from_git(folder: Path) -> Environment:
    environment = Environment(folder)
    environment.run("pip", "install", f"nmom-fem[wheels] @ git+{CHECKOUT.as_uri()}")
    return environment


def main() -> None:
    for source, install in (("a wheel", install_from_wheel), ("a git URL", install_from_git)):
        print(f"Installing from {source}", flush=True)
        with tempfile.TemporaryDirectory(prefix="nmom-fem-install-") as folder:
            environment = install(Path(folder))
            environment.run("nmom-fem", "doctor")
            for domain in DOMAINS:
                solve(environment, domain)
    print("Both installations work.")


if __name__ == "__main__":
    main()
