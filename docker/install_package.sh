#!/usr/bin/env bash
# A step of the Dockerfile: install nmom-fem beside DOLFINx.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ -d /opt/nmom-env ]]; then
    python3 -m pip install --no-cache-dir --no-index --no-build-isolation .
else
    python3 -m pip install --no-cache-dir .
    python3 -c 'import gmsh' 2>/dev/null || python3 -m pip install --no-cache-dir '.[gmsh]'
fi
rm -rf build ./*.egg-info
# The checkout may have been private to its owner.
chmod -R a+rX .
