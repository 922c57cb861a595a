# shellcheck shell=bash
# Sourced by other scripts: install Debian packages, or name them where that is not allowed.

say() { printf '%s\n' "$*" >&2; }

fail() {
    say "$*"
    exit 1
}

as_root() {
    if [[ $EUID == 0 ]]; then "$@"; else sudo -n "$@"; fi
}

can_use_apt() { command -v apt-get >/dev/null && as_root true 2>/dev/null; }

# One unreachable source fails the update, though the others may hold all that is needed.
apt_update() { as_root apt-get -qq update >&2 || true; }

apt_install() {
    can_use_apt || fail "System packages are missing. Install them, then run this again:
    sudo apt-get install $*
(These are the names on Debian and Ubuntu.)"
    say "Installing system packages: $*"
    apt_update
    # An interrupted installation blocks apt until it is finished.
    as_root env DEBIAN_FRONTEND=noninteractive dpkg --configure --pending >&2 || true
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install --yes --fix-broken --no-install-recommends "$@" >&2
}
