PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench accuracy calibration guards response search sleep sound stand_ins soak

demo: $(VENV)/.base
	$(BIN)/phaseloop demo

test: $(VENV)/.dev
	$(BIN)/python -m compileall -q daemon drivers benchmarks  # the tests start many processes
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench accuracy calibration guards response search sleep sound stand_ins soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
