# Every target sets up what it needs, in VENV. Needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SHARE ?= 1
BENCHMARKS ?= first_calls attitude flow_maps gradients large_states filters splitting particles lorenz fits experiments petab petab_starts inputs inertial kitti stiff tuning orbit_fit laser_filters collisions real_time scaling passes

.PHONY: run test test-contract test-ci test-slow lint validate notebooks docs bench

# These fill every core with processes, beside which the threads of OpenBLAS only spin.
validate notebooks: export OPENBLAS_NUM_THREADS ?= 1

run: $(VENV)/.core
	$(BIN)/dajax run configs/orbit.toml

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m "not slow and not contract" $(TESTS)

test-contract: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m "contract and not slow" $(TESTS)

# In one session the two tiers share their fixtures and compiled programs.
test-ci: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow" $(TESTS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m slow $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

validate: $(VENV)/.core
	$(BIN)/python -m validation --share $(SHARE) $(CONFIGS)

notebooks: $(VENV)/.docs
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute $(SAVE)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@ $(VENV)/.core
