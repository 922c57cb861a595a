#!/usr/bin/env bash
# Usage: scripts/setup.sh [--dev]
# Print the path of a Python that runs nmom_fem: the active one if it has DOLFINx 0.11, or else
# that of .venv, which is built or repaired first. --dev asks for the test and lint tools too.
set -euo pipefail
cd -P "$(dirname "$0")/.."
# shellcheck source=scripts/apt.sh
source scripts/apt.sh

venv=$PWD/.venv
# Holds "creating" or "installing" during that step, and then a checksum of what was installed.
state_file=$venv/setup-state

has_dolfinx() {
    "$1" -c '
import sys
assert sys.version_info >= (3, 12)
from mpi4py import MPI
import dolfinx
from petsc4py import PETSc
assert dolfinx.__version__.startswith("0.11.") and PETSc.ScalarType.__name__ == "float64"
' >/dev/null 2>&1
}

# Arguments: a Python, and True if a virtual environment is to be made of it.
ensure_system_packages() {
    local missing
    missing=$(PYTHONPATH="nmom_fem/runtime:${PYTHONPATH:-}" "$1" -c \
        "import machine; print(*machine.missing_packages(new_environment=$2))")
    # shellcheck disable=SC2086
    [[ -z $missing ]] || apt_install $missing || fail "apt could not install: $missing"
}

complete_active_environment() {
    local python=$1 project=. modules="h5py matplotlib meshio scipy threadpoolctl"
    if [[ $2 == --dev ]]; then
        project=".[dev]"
        modules+=" hypothesis mypy psutil pytest pytest_timeout ruff xdist"
    fi
    # shellcheck disable=SC2086
    if ! "$python" -c '
import importlib.util, shutil, sys
sys.exit(not (shutil.which("nmom-fem") and all(map(importlib.util.find_spec, sys.argv[1:]))))
' $modules; then
        say "Installing nmom-fem beside the DOLFINx of $python"
        "$python" -m pip install --quiet --editable "$project" >&2 || return 1
    fi
    ensure_system_packages "$python" False
}

create_venv() {
    [[ $(uname -sm) == "Linux x86_64" ]] || fail "DOLFINx has wheels for x86-64 Linux only. \
Activate a conda environment or use the container: see docs/installation.md."
    local base
    base=$(scripts/find_python.sh)
    ensure_system_packages "$base" True
    say "Creating .venv with $base"
    rm -rf "$venv"
    mkdir "$venv"
    echo creating >"$state_file"
    "$base" -m venv "$venv" >&2
}

install_pinned_versions() {
    local pip=("$venv/bin/python3" -m pip --disable-pip-version-check install --quiet)
    # pip takes a package that it had half unpacked for installed.
    [[ $1 != installing ]] || pip+=(--ignore-installed)
    say "Installing the pinned packages into .venv"
    echo installing >"$state_file"
    "${pip[@]}" --requirement requirements.txt >&2
    "${pip[@]}" --no-deps --no-build-isolation --editable . >&2
    # An editable install compiles nothing, and PYTHONDONTWRITEBYTECODE would keep it so.
    "$venv/bin/python3" -m compileall -q nmom_fem >&2
    rm "$state_file"
    has_dolfinx "$venv/bin/python3" ||
        fail "DOLFINx does not start in .venv. To see why: .venv/bin/nmom-fem doctor"
}

complete_venv() {
    local state wanted
    state=$(cat "$state_file" 2>/dev/null || true)
    wanted=$({ pwd && cat requirements.txt pyproject.toml; } | cksum)
    [[ $state != "$wanted" || ! -x $venv/bin/python3 ]] || return 0
    if [[ $state == creating ]] ||
        ! "$venv/bin/python3" -c 'import pip, sys; assert sys.version_info >= (3, 12)' 2>/dev/null
    then
        create_venv
        state=
    else
        ensure_system_packages "$venv/bin/python3" False
    fi
    install_pinned_versions "$state"
    echo "$wanted" >"$state_file"
}

# Two set-ups of one checkout take turns.
if command -v flock >/dev/null; then
    exec 9<scripts/setup.sh
    flock 9 || true
fi

active=$(command -v python3 || true)
if [[ -n $active && ! ${active%/*} -ef $venv/bin ]] && has_dolfinx "$active"; then
    active=$("$active" -c 'import sys; print(sys.executable)')
    if complete_active_environment "$active" "${1:-}"; then
        echo "$active"
        exit
    fi
    # A system Python, for one, does not let pip in.
    say "The active environment could not be completed, so .venv is used instead."
fi
complete_venv
echo "$venv/bin/python3"
