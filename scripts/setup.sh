#!/usr/bin/env bash
# Usage: [NMOM_BUILD=mpich|openmpi|wheels] scripts/setup.sh [--dev]
# Print the path of a Python that runs nmom_fem: the active one if it has DOLFINx 0.11, or else that
# of an environment in the checkout, which is built or repaired first. That is conda-forge's build
# if there is a conda, and otherwise the wheels. --dev asks for the test and lint tools too.
set -euo pipefail
cd -P "$(dirname "$0")/.."
source scripts/apt.sh
source scripts/conda.sh
source scripts/setup_conda.sh
source scripts/setup_wheels.sh
export PIP_ROOT_USER_ACTION=ignore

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
    missing=$(PYTHONPATH="nmom_fem/runtime:${PYTHONPATH:-}" "$1" -P -c \
        "import machine; print(*machine.missing_packages(new_environment=$2))")
    # shellcheck disable=SC2086
    [[ -z $missing ]] || apt_install $missing || fail "apt could not install: $missing"
}

# Argument: an environment that has all the dependencies.
install_checkout() {
    local python=$1/bin/python3
    # pip cannot uninstall what it had half installed, and then must write over it.
    "$python" -m pip uninstall --yes nmom-fem >/dev/null 2>&1 || true
    "$python" -m pip --disable-pip-version-check install --quiet \
        --ignore-installed --no-deps --no-build-isolation --editable . >&2
    # An editable install compiles nothing, and PYTHONDONTWRITEBYTECODE would keep it so.
    "$python" -m compileall -q nmom_fem >&2
    has_dolfinx "$python" || fail "DOLFINx does not start. To see why: $1/bin/nmom-fem doctor"
}

has_own_venv() { [[ -d .venv && ! -L .venv ]]; }

# One that pip cannot complete is left alone, unless this script was making it.
can_use_own_venv() {
    has_own_venv && { takes_wheels .venv || [[ $(cat .venv/setup-state 2>/dev/null) == creating ]]; }
}

folder_of() {
    if [[ $1 == wheels ]] && can_use_own_venv; then echo "$PWD/.venv"; else echo "$PWD/.envs/$1"; fi
}

# Complete the environment of the given build, print its Python, and end the script.
use_build() {
    local folder
    folder=$(folder_of "$1")
    if [[ $1 == wheels ]]; then
        complete_wheels "$folder"
    else
        complete_conda "$folder" "$1"
    fi
    # .venv leads to the default environment, or else to the first that was made.
    if [[ (! -e .venv && ! -L .venv) || ($(readlink .venv) == .envs/* &&
        (! -e .venv || ${2:-} == --default) && ! .venv -ef $folder) ]]; then
        ln -sfn ".envs/$1" .venv
    fi
    echo "$folder/bin/python3"
    exit
}

try_active_environment() {
    local python build
    python=$(command -v python3) || return 0
    for build in mpich openmpi wheels; do
        [[ ! ${python%/*} -ef $(folder_of $build)/bin ]] || use_build $build
    done
    has_dolfinx "$python" || return 0
    python=$("$python" -c 'import sys; print(sys.executable)')
    if "$python" scripts/add_missing.py "$@" >&2; then
        ensure_system_packages "$python" False
        echo "$python"
        exit
    fi
    # A system Python, for one, does not let pip in.
    say "The active environment could not be completed, so one in the checkout is used instead."
}

# Two set-ups of one checkout take turns.
if command -v flock >/dev/null; then
    exec 9<scripts/setup.sh
    flock 9 || true
fi

case ${NMOM_BUILD:-} in
mpich | openmpi | wheels) use_build "$NMOM_BUILD" ;;
"") try_active_environment "$@" ;;
*) fail "NMOM_BUILD must be mpich, openmpi or wheels, not '$NMOM_BUILD'." ;;
esac
if find_conda >/dev/null || has_current_packages "$(folder_of mpich)" mpich; then
    [[ $PWD == *" "* ]] || use_build mpich --default
    say "$SPACE_IN_PATH Until then the wheels are used."
fi
use_build wheels --default
