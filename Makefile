# `make demo` and `make test` do all set-up themselves. Results go to output/.
PYTHON ?= python3
RANKS ?= 2
BIN := .venv/bin
MPIRUN := mpirun --oversubscribe -n $(RANKS)
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
apt = { $(SUDO) apt-get update && $(SUDO) apt-get install --yes --no-install-recommends $(1); }

# Open MPI refuses to run as root, as containers do, without these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
# fespde sets these too, but too late for a script that imports NumPy or Firedrake first.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

# A folder that no earlier run has taken: output/NAME, then output/NAME-2, and so on.
fresh = $$(d=output/$(1); n=1; while [ -e $$d ]; do n=$$((n + 1)); d=output/$(1)-$$n; done; echo $$d)

.PHONY: install test lint check-packaging demo benchmark benchmark-scaling

install: .venv/installed
	@$(BIN)/fespde setup

.venv/installed: pyproject.toml
	@$(PYTHON) -c "import ensurepip" 2>/dev/null || $(call apt,python3-venv)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@

test: install
	@{ command -v chromium || command -v chromium-browser; } >/dev/null || $(call apt,chromium)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict fespde solvers
	$(BIN)/lint-imports

check-packaging: install
	tests/packaging.sh

demo: demo-shell

demo-aquifer: install
	$(MPIRUN) $(BIN)/fespde run demos/examples/aquifer/problem.toml -o $(call fresh,aquifer)

# The authors' velocities where the reference data lie beside the checkout, and simulated ones if not.
VELOCITIES ?= $(wildcard ../shared/data/shell_velocities.csv)
FULL := $(MPIRUN) $(BIN)/python demos/shell.py --refinement 4 $(VELOCITIES:%=--velocities %)

demo-shell-full: install
	$(FULL) -o $(call fresh,shell-full)

demo-shell-wells: install
	$(FULL) --wells 100 -o $(call fresh,shell-wells)

demo-%: install
	$(MPIRUN) $(BIN)/python demos/$(subst -,_,$*).py -o $(call fresh,$*)

benchmark: install
	$(MPIRUN) $(BIN)/python benchmarks/gradient.py --refinement 4

benchmark-scaling: install
	$(MPIRUN) $(BIN)/python benchmarks/growth.py
	for n in 1 2 4 8 16; do mpirun --oversubscribe -n $$n $(BIN)/python benchmarks/scaling.py || exit; done
