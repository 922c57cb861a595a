#!/usr/bin/env bash
# Print the path of a Python of 3.12 or newer: $PYTHON, or one from PATH, pyenv, uv, conda or apt.
set -euo pipefail
cd -P "$(dirname "$0")/.."
source scripts/apt.sh
source scripts/conda.sh

# Print the real path of the first candidate that will do, and end the script.
take_first_of() {
    local candidate
    for candidate in "$@"; do
        "$candidate" -c '
import sys
assert sys.version_info >= (3, 12) and "t" not in sys.abiflags
print(sys.executable)' 2>/dev/null && exit 0
    done
    return 0
}

if [[ -n ${PYTHON:-} ]]; then
    take_first_of "$PYTHON"
    fail "PYTHON=$PYTHON is not a Python of 3.12 or newer."
fi

# The pinned versions are made for 3.13 and 3.12, so those come first.
pyenv_versions=${PYENV_ROOT:-${HOME:-}/.pyenv}/versions
take_first_of python3.13 python3.12 "$pyenv_versions"/3.1{3,2}*/bin/python3
take_first_of python3 python3.1{4..9} "$pyenv_versions"/3.*/bin/python3

if uv=$(PATH="$PATH:${HOME:-}/.local/bin" command -v uv); then
    take_first_of "$("$uv" python find --system '>=3.12' 2>/dev/null)"
    say "Asking uv for Python 3.13"
    if "$uv" python install 3.13 >&2; then
        take_first_of "$("$uv" python find --system 3.13)"
    fi
fi

# A bare Python: the wheels must not find the libraries of conda's DOLFINx.
if find_conda >/dev/null && [[ $PWD != *" "* ]]; then
    bare=$PWD/.envs/python
    if [[ ! -e $bare/setup-state ]]; then
        rm -rf "$bare"
        mkdir -p .envs
        run_conda create "$bare" python=3.13 pip
        touch "$bare/setup-state"
    fi
    take_first_of "$bare/bin/python3"
fi

if can_use_apt; then
    apt_update
    offered=$(LC_ALL=C apt-cache policy python3 | sed -n 's/^ *Candidate: \([0-9].*\)/\1/p')
    if dpkg --compare-versions "${offered:-0}" ge 3.12; then
        apt_install python3
        take_first_of /usr/bin/python3
    fi
fi

fail "No Python of 3.12 or newer was found on PATH, among pyenv's versions or by uv. Get one:
    Debian 13, Ubuntu 24.04:  sudo apt-get install python3 python3-dev python3-venv
    Debian 12 and others:     sudo apt-get install pipx && pipx install uv
Or put micromamba, mamba or conda on PATH, which brings Python and the official DOLFINx.
Then run this again. To name a Python yourself: make demo PYTHON=/path/to/python3"
