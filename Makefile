# Every target sets up what it needs first: see scripts/setup.sh.
RUN := scripts/run.sh
DEV := scripts/run.sh --dev

.PHONY: demo test test-slow lint paper bench setup pins
.NOTPARALLEL:

demo:
	$(RUN) mpirun -n 2 python3 -m nmom_fem solve henon --p 3 --l 1 --domain disk --out results/demo --force

test:
	$(DEV) python3 -m pytest -q --numprocesses logical --maxprocesses 4 --dist worksteal
	$(DEV) mpirun -n 3 python3 -m pytest -q -m "not slow and not lengthy"

test-slow:
	$(DEV) python3 -m pytest -q -m slow --numprocesses logical --maxprocesses 4 --dist worksteal
	$(DEV) mpirun -n 3 python3 -m pytest -q -m lengthy

lint:
	$(DEV) python3 -m ruff check .
	$(DEV) python3 -m ruff format --check .
	$(DEV) python3 -m mypy

paper:
	$(RUN) mpirun -n 2 python3 demos/paper/run_all.py

bench:
	$(RUN) python3 benchmarks/run.py

setup:
	$(DEV) python3 -m nmom_fem doctor

pins:
	"$$(scripts/find_python.sh)" scripts/renew_pins.py $(if $(UPGRADE),--upgrade)
