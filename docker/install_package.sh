#!/usr/bin/env bash
# A step of the Dockerfile: install nmom-fem beside DOLFINx.
set -euo pipefail
cd "$(dirname "$0")/.."

# The pins suit the wheels. A base with its own DOLFINx keeps the versions it was built with.
[[ ! -d /opt/venv ]] || export PIP_CONSTRAINT=$PWD/requirements.txt
python3 -m pip install --no-cache-dir .
rm -rf build ./*.egg-info
# The checkout may have been private to its owner.
chmod -R a+rX .
