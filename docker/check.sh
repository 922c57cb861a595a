#!/usr/bin/env bash
# Usage, as root: docker/check.sh [WORK_FOLDER]
# Build the image and solve in it on two ranks, with no Docker engine and no image to pull:
# debootstrap makes a stand-in for debian:trixie-slim, the micromamba on PATH one for its makers'
# image, and buildah builds and runs in a chroot. The first is kept in WORK_FOLDER for the next run.
set -euo pipefail
work=$(realpath -m "${1:-/var/tmp/nmom-fem-container}")
cd "$(dirname "$0")/.."
source scripts/apt.sh

base=debian:trixie-slim
micromamba=docker.io/mambaorg/micromamba:2
image=nmom-fem:check
stranger=4321 # A uid that the image does not know.

export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/storage" --runroot "$work/run" "$@"; }

make_base() {
    local container root
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase trixie "$root" >"$work/debootstrap.log"
    rm -f "$root"/var/cache/apt/archives/*.deb
    # micromamba must trust what this host trusts, in case a proxy stands before conda-forge.
    cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-certificates.crt"
    install -D /dev/stdin "$root/etc/conda/.condarc" <<<'ssl_verify: /etc/host-certificates.crt'
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" "$base"
}

make_micromamba_image() {
    local container
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$(realpath "$(type -P micromamba)")" /bin/micromamba
    buildah commit --quiet --rm "$container" "$micromamba"
}

clean_up() {
    buildah rm --all >/dev/null
    buildah rmi "$image" "$micromamba" >/dev/null 2>&1 || true
}

as_stranger() {
    buildah run --user "$stranger:$stranger" --volume "$work/data:/data" "$container" -- \
        timeout 600 "$@"
}

count_forms() { as_stranger find /var/cache/nmom-fem -name 'libffcx_*.so' | wc -l; }

solve() {
    local name=$1
    shift
    as_stranger mpirun -n 2 nmom-fem solve "$@" --out "$name" --quiet
    [[ $(stat -c %u "$work/data/$name/solution.xdmf") == "$stranger" ]] ||
        fail "The results do not belong to the user who ran the container."
    as_stranger python3 -c '
import json, sys
result = json.load(open(sys.argv[1]))
assert result["converged"] and result["ranks"] == 2 and result["morse_index"] == 1, result
' "$name/result.json"
}

[[ $EUID == 0 ]] || fail "debootstrap and buildah's chroot need root."
type -P micromamba >/dev/null || fail "This needs micromamba on PATH, to copy into the image."
type -P buildah debootstrap >/dev/null || apt_install buildah debootstrap
mkdir -p "$work"
trap clean_up EXIT

buildah inspect --type image "$base" >/dev/null 2>&1 || make_base
make_micromamba_image
buildah bud --pull-never --file docker/Dockerfile --tag "$image" .
container=$(buildah from --pull-never "$image")
rm -rf "$work/data"
install -d -o "$stranger" -g "$stranger" "$work/data"

[[ $(buildah run "$container" -- id -u) != 0 ]] || fail "The image runs as root."
as_stranger nmom-fem doctor | tee "$work/doctor.log"
grep -q "conda's build" "$work/doctor.log" || fail "The image's DOLFINx is not conda-forge's."
for home in /dev/null /root; do
    as_stranger env -u XDG_CACHE_HOME HOME=$home nmom-fem doctor >/dev/null ||
        fail "The doctor fails with HOME=$home."
done

precompiled=$(count_forms)
solve disk henon --p 3 --l 1 --domain disk
[[ $(count_forms) == "$precompiled" ]] || fail "The demo needed forms that were not precompiled."
solve own power --p 2.5 --a '4*r^2' --g '1 + x/2' --domain lshape --cells 16 --degree 3
(($(count_forms) > precompiled)) || fail "A new degree added nothing to the form cache."
say "The image works. Its results are in $work/data."
