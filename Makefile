PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint demo bench

# A daemon on 127.0.0.1:4556 with ./spool. More flags: make run ARGS='--node-id ipn:1.0'
run: $(VENV)/.has-run
	$(BIN)/tcpcl daemon $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: $(VENV)/.has-run
	$(BIN)/python docs/examples/demo.py

bench: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(VENV)/.has-run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
