PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
TESTS ?= -n 2 --dist loadfile

.PHONY: demo test test-slow test-lowest lint docs bench

demo: .venv/has-plot
	$(BIN)/dask-anorm demo --out demo.html --overwrite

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
# Its stub hides __init__.py from the run above.
	$(BIN)/mypy dask_anorm/__init__.py

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

bench: .venv/has-bench
ifdef DASK_ANORM_DATA
	$(BIN)/python -m benchmarks
else
	@echo "Leaving out whole_fit: set DASK_ANORM_DATA to the folder that holds era5_uk.nc."
	$(BIN)/python -m benchmarks shapes reads passes shortcuts peers memory departures workers
endif

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# With uv, because pip searches for minutes for a boto3 that suits the oldest s3fs.
$(LOWEST)/has-test: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/bounds.txt --editable ".[test]"
	touch $@
