# Each target sets up its own environment first. PYTHON must be 3.14 or later.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

# Python compiles only the modules that are imported, which is much quicker than letting pip compile
# them all.
export PYTHONDONTWRITEBYTECODE :=

.PHONY: demo test test-slow lint docs wheel bench accuracy skill ocean

demo: .venv/with-core
	$(BIN)/python examples/demo.py

# Workers that start far apart seldom compile the same kernel at the same time.
test: .venv/with-test
	$(PYTEST) --dist worksteal -m "not slow"

test-slow: .venv/with-test
	$(PYTEST) --dist loadgroup -m slow

lint: .venv/with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/with-dev
	$(BIN)/mkdocs build --strict

wheel:
	PYTHON=$(PYTHON) .ci/wheel

bench: .venv/with-bench
	$(BIN)/python -m benchmarks $(GROUPS)

accuracy: .venv/with-bench
	$(BIN)/python -m benchmarks.accuracy $(ROWS)
	$(if $(ROWS),,$(BIN)/python -m benchmarks.sweeps)

skill: .venv/with-bench
	$(BIN)/python -m benchmarks.skill $(CASES)

ocean: .venv/with-ocean
	$(BIN)/python examples/ocean/experiment.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
