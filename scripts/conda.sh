# shellcheck shell=bash
# Sourced by other scripts, at the top of the checkout: get packages from conda-forge.

find_conda() { type -P micromamba || type -P mamba || type -P conda; }

# Arguments: create or install, a folder, and the packages.
run_conda() {
    "$(find_conda)" "$1" --yes --quiet --override-channels --channel conda-forge \
        --prefix "$2" "${@:3}" >&2
}

# Print what docker/environment.yml asks for, with the given MPI: mpich or openmpi.
list_unpinned_packages() {
    sed -n -e "s/- mpich$/- $1/" -e '/^dependencies:/,$s/^  - //p' docker/environment.yml
}

# Print the packages for this machine and the given MPI. --dev adds the pinned tools.
list_packages() {
    if [[ $(uname -sm) != "Linux x86_64" ]]; then
        list_unpinned_packages "$1"
    elif [[ ${2:-} == --dev ]]; then
        sed '/^#/d' "pins/$1.txt"
    else
        sed -e '/^# Tools/,$d' -e '/^#/d' "pins/$1.txt"
    fi
}

# Arguments: create or install, a folder, and those of list_packages.
install_listed_packages() {
    local package packages=()
    while read -r package; do packages+=("$package"); done < <(list_packages "${@:3}")
    run_conda "$1" "$2" "${packages[@]}"
}
