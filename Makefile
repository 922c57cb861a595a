# Every target sets up what it needs first: see scripts/setup.sh.
RUN := scripts/run.sh
DEV := scripts/run.sh --dev
# Three ranks on two cores mostly wait, so the others run on three only in test-exhaustive.
THREE_RANK_TESTS := tests/runtime tests/mesh tests/discrete tests/storage tests/analysis \
	tests/manifolds tests/solver/test_any_functional.py tests/solver/test_result.py \
	tests/studies/test_branches.py
OPEN_MPI_TESTS := tests/runtime tests/mesh/test_partition.py tests/storage/test_folder.py \
	tests/solver/test_ground_states.py
ALL_CORES := --numprocesses logical --maxprocesses 4 --dist worksteal
QUICK := not slow and not exhaustive
CROSSCHECK := 100000:102000
LANDSCAPES := 102000:104000
DIAGRAMS := 104000:106000
BARRIERS := 1006000:1006100
NONLOCAL := 2002000:2002200
MIXTURES := 3001000:3001200

.PHONY: demo test test-slow test-exhaustive campaigns test-openmpi check-cluster lint docs gallery \
	paper bench setup pins
.NOTPARALLEL:

demo:
	$(RUN) mpirun -n 2 python3 -m nmom_fem solve henon --p 3 --l 1 --domain disk --out results/demo --force

test:
	$(DEV) python3 -m pytest -q $(ALL_CORES)
	$(DEV) mpirun -n 3 python3 -m pytest -q -m "$(QUICK) and not lengthy" $(THREE_RANK_TESTS)

test-slow:
	$(DEV) python3 -m pytest -q -m "slow and not exhaustive" $(ALL_CORES)

test-exhaustive:
	$(DEV) python3 -m pytest -q -m exhaustive $(ALL_CORES)
	$(DEV) mpirun -n 3 python3 -m pytest -q

campaigns: export PYTHONPATH := tests/support
campaigns:
	$(DEV) python3 tests/campaigns/evidence.py --cases 0:168
	$(DEV) mpirun -n 2 python3 tests/campaigns/evidence.py --cases 168:210
	$(DEV) python3 tests/campaigns/search.py
	$(DEV) python3 tests/campaigns/states.py
	$(DEV) mpirun -n 2 python3 tests/campaigns/states.py
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(CROSSCHECK) ground source mass soliton
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(LANDSCAPES) minimum states
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(DIAGRAMS) fold tree
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(DIAGRAMS) fold tree --ranks 2
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(BARRIERS) barrier
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(NONLOCAL) kirchhoff coulomb
	$(DEV) python3 tests/campaigns/crosscheck/run.py $(MIXTURES) mixture

test-openmpi: export NMOM_BUILD := openmpi
test-openmpi: export OMPI_MCA_mpi_yield_when_idle := 1
test-openmpi: export PRTE_MCA_hwloc_default_binding_policy := none
test-openmpi:
	$(DEV) python3 -m pytest -q tests/runtime/test_launcher.py tests/runtime/test_runtime.py
	$(DEV) mpirun -n 2 python3 -m pytest -q -m "$(QUICK) and not lengthy" $(OPEN_MPI_TESTS)

check-cluster:
	$(RUN) python3 scripts/cluster/check_slurm.py
	$(RUN) python3 scripts/cluster/check_two_hosts.py

lint:
	$(DEV) python3 -m ruff check .
	$(DEV) python3 -m ruff format --check .
	$(DEV) python3 -m mypy

# The theme would print an announcement about the next MkDocs, which pyproject.toml keeps out.
docs: export NO_MKDOCS_2_WARNING := 1
docs:
	$(DEV) python3 -m mkdocs build

gallery:
	$(RUN) python3 scripts/manual/gallery.py $(DEMOS)

paper:
	$(RUN) mpirun -n 2 python3 demos/paper/run_all.py

bench:
	$(RUN) python3 benchmarks/run.py

setup:
	$(DEV) python3 -m nmom_fem doctor

pins:
	"$$(scripts/find_python.sh)" scripts/renew_pins.py $(if $(UPGRADE),--upgrade)
