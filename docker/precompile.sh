#!/usr/bin/env bash
# A step of the Dockerfile: fill the form cache by solving the common problems.
set -euo pipefail

solve() { nmom-fem solve "$@" --quiet --out "$scratch" --force >/dev/null; }

solve_common_problems() {
    solve henon --p 3 --l 0 "$@"
    solve henon --p 3 --l 1 "$@"
    solve nlse --omega 4 --lambda 10 "$@"
}

scratch=$(mktemp -d)
nmom-fem doctor
# A run of the default size needs a few more forms than a tiny one, but in 3D it takes too long.
for domain in interval square disk; do
    solve_common_problems --domain "$domain"
done
for domain in cube ball; do
    solve_common_problems --domain "$domain" --cells 6
done
rm -rf "$scratch" /tmp/nmom-fem-forms-*

# Whichever user the container is given adds to these caches.
find "$XDG_CACHE_HOME" -mindepth 1 -exec chmod a+rwX {} +
