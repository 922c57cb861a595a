# shellcheck shell=bash
# Sourced by setup.sh: an environment with conda-forge's DOLFINx. Each function takes its folder,
# and its MPI. A step leaves a record in the folder once it is done, and none while it runs.

SPACE_IN_PATH="conda's compiler does not work below a folder with a space in its name: move the checkout."

# A conda environment cannot be moved, so its record starts with its place.
describe_packages() { echo "$1" && list_packages "$2" --dev | cksum; }

has_current_packages() {
    [[ -x $1/bin/python3 && $(cat "$1/setup-packages" 2>/dev/null) == "$(describe_packages "$@")" ]]
}

install_conda_packages() {
    local conda action=create
    conda=$(find_conda) || fail "The $2 environment needs micromamba, mamba or conda on PATH."
    say "Installing conda-forge's DOLFINx into .envs/$2 with ${conda##*/}"
    if [[ -x $1/bin/python3 && $(head -n 1 "$1/setup-packages" 2>/dev/null) == "$1" ]]; then
        action=install
        rm -f "$1/setup-packages" "$1/setup-state"
    else
        rm -rf "$1"
        mkdir -p "${1%/*}"
    fi
    install_listed_packages $action "$1" "$2" --dev ||
        fail "${conda##*/} failed. Run this again, or see docs/installation.md for other ways."
    describe_packages "$@" >"$1/setup-packages"
    ! has_own_venv || say "Your .venv is left as it is, and make uses it only while it is active. \
Delete it to have 'source .venv/bin/activate' lead to conda-forge's build."
}

# conda writes none, and the user's shell may not be set up for `conda activate`.
write_activation_scripts() {
    "$1/bin/python3" -c '
import sys, venv
builder = venv.EnvBuilder(prompt="nmom-fem")
builder.setup_scripts(builder.ensure_directories(sys.argv[1]))' "$1"
}

complete_conda() {
    local wanted
    [[ $1 != *" "* ]] || fail "$SPACE_IN_PATH"
    has_current_packages "$@" || install_conda_packages "$@"
    wanted=$(cksum <pyproject.toml)
    [[ $(cat "$1/setup-state" 2>/dev/null) != "$wanted" ]] || return 0
    rm -f "$1/setup-state"
    write_activation_scripts "$1"
    install_checkout "$1"
    # Nothing is missing where the pins apply.
    "$1/bin/python3" scripts/add_missing.py --dev >&2
    echo "$wanted" >"$1/setup-state"
}
