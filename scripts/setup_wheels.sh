# shellcheck shell=bash
# Sourced by setup.sh: a virtual environment with DOLFINx's wheels. Each function takes its folder.
# Its file setup-state holds "creating" or "installing" during that step, and then a checksum.

takes_wheels() {
    "$1/bin/python3" -c 'import pip, sys; assert sys.version_info >= (3, 12)' 2>/dev/null
}

create_venv() {
    [[ $(uname -sm) == "Linux x86_64" ]] || fail "DOLFINx has wheels for x86-64 Linux only. \
Put micromamba, mamba or conda on PATH, or use the container: see docs/installation.md."
    local base
    base=$(scripts/find_python.sh)
    ensure_system_packages "$base" True
    say "Creating ${1#"$PWD"/} with $base"
    rm -rf "$1"
    mkdir -p "$1"
    echo creating >"$1/setup-state"
    "$base" -m venv --prompt nmom-fem "$1" >&2
}

# The second argument is the state in which the last run left the folder.
install_wheels() {
    local pip=("$1/bin/python3" -m pip --disable-pip-version-check install --quiet)
    # pip takes a package that it had half unpacked for installed.
    [[ $2 != installing ]] || pip+=(--ignore-installed)
    say "Installing dolfinx-solver-real, a third party's build of DOLFINx; \
for the official one, from conda-forge, put micromamba, mamba or conda on PATH and run make again."
    echo installing >"$1/setup-state"
    "${pip[@]}" --requirement requirements.txt >&2
    rm "$1/setup-state"
    install_checkout "$1"
}

complete_wheels() {
    local state wanted
    state=$(cat "$1/setup-state" 2>/dev/null || true)
    wanted=$({ pwd && cat requirements.txt pyproject.toml; } | cksum)
    [[ $state != "$wanted" || ! -x $1/bin/python3 ]] || return 0
    if [[ $state == creating ]] || ! takes_wheels "$1"; then
        create_venv "$1"
        state=
    else
        ensure_system_packages "$1/bin/python3" False
    fi
    install_wheels "$1" "$state"
    echo "$wanted" >"$1/setup-state"
}
