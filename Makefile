PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
TESTS ?= -n 2 --dist loadfile

.PHONY: demo test test-slow test-lowest lint docs bench

demo: .venv/has-core
	$(BIN)/dask-anorm demo

test: .venv/has-test
	$(BIN)/pytest -q $(TESTS)

test-slow: .venv/has-test
	$(BIN)/pytest -q -n 2 -m slow --timeout 3600

# The lower bounds are those of Python 3.11: some have no wheel for a later one.
test-lowest: $(LOWEST)/has-test
	$(LOWEST)/bin/pytest -q $(TESTS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(LOWEST)/has-test: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/bounds.txt --editable ".[test]"
	touch $@
