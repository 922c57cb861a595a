#!/usr/bin/env bash
# A step of the Dockerfile: give a plain Debian conda-forge's DOLFINx, in /opt/nmom-env.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/conda.sh

if python3 -c 'import dolfinx' 2>/dev/null; then
    exit 0
fi

apt-get -qq update
DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends ca-certificates
apt-get clean
rm -rf /var/lib/apt/lists/*

# The compiler stays in the image, because new forms are compiled when they are first needed.
downloads=$(mktemp -d)
PATH=$PWD/bin:$PATH HOME=$downloads MAMBA_ROOT_PREFIX=$downloads/root \
    install_listed_packages create /opt/nmom-env mpich
rm -rf "$downloads"
