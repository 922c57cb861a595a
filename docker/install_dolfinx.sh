#!/usr/bin/env bash
# A step of the Dockerfile: give a plain Debian the pinned DOLFINx, in /opt/venv.
set -euo pipefail

if python3 -c 'import dolfinx' 2>/dev/null; then
    exit 0
fi

# The compiler stays in the image, because each new equation is compiled when it is first solved.
apt-get -qq update
DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends \
    gcc libc6-dev python3-dev python3-venv \
    libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1
apt-get clean
rm -rf /var/lib/apt/lists/*

python3 -m venv /opt/venv
/opt/venv/bin/pip install --no-cache-dir --constraint "$(dirname "$0")/requirements.txt" \
    dolfinx-solver-real gmsh h5py lz4 matplotlib meshio scipy setuptools
