#!/usr/bin/env bash
# Usage: scripts/run.sh [--dev] COMMAND...
# Set up the project if need be, then run COMMAND with its python3 and its mpirun first on PATH.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd -P)

options=()
if [[ ${1:-} == --dev ]]; then
    options=(--dev)
    shift
fi
python=$("$checkout/scripts/setup.sh" ${options[@]+"${options[@]}"})

export PATH="${python%/*}:$PATH"
# An active environment may hold another copy of the package.
export PYTHONPATH="$checkout${PYTHONPATH:+:$PYTHONPATH}"
# Open MPI refuses to run as root, or on more ranks than cores, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
exec "$@"
