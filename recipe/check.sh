#!/usr/bin/env bash
# Usage: recipe/check.sh
# Build the conda package, and solve with it on two ranks in a new environment outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/apt.sh
source scripts/conda.sh

find_conda >/dev/null || fail "This needs micromamba, mamba or conda on PATH."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
export XDG_CACHE_HOME=$work/cache

run_conda create "$work/builder" rattler-build
"$work/builder/bin/rattler-build" build --recipe recipe --channel conda-forge \
    --output-dir "$work/packages"
run_conda create "$work/user" --channel "file://$work/packages" nmom-fem mpich

cd "$work"
export PATH=$work/user/bin:$PATH
nmom-fem doctor | tee doctor.log
grep -q "C compiler  *$work/user/" doctor.log || fail "The package brought no compiler."
timeout 600 mpirun -n 2 nmom-fem solve henon --p 3 --l 0 --domain disk --out disk
python3 -c '
import json, math
result = json.load(open("disk/result.json"))
assert result["ranks"] == 2 and math.isclose(result["energy"], 10.99035390648, rel_tol=1e-5), result'
say "The conda package works."
