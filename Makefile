PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

export DO_NOT_TRACK := 1
export PREFECT_SERVER_ANALYTICS_ENABLED := false

.PHONY: demo test test-lowest lint install benchmarks reference

demo: install
	$(BIN)/sobol run examples/land_use/demo.toml

# The tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE, each would compile anew.
# They also wait for queues and servers, so three at a time keep two cores busy.
test: .venv/.test
	$(BIN)/python -m compileall -q sobol_core tasks flows benchmarks
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# A short set, on the lowest version of each direct dependency that pyproject.toml allows.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest tests/flows/test_end_to_end.py tests/tasks/compute tests/core/presentation/test_display.py

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/.product

# Installs the peers that the benchmarks measure against.
benchmarks: .venv/.benchmark

reference: install
	$(BIN)/python docs/make_reference.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.test .venv/.benchmark: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@ .venv/.product

$(LOWEST)/.installed: pyproject.toml tests/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_versions.py > $(LOWEST)/pins.txt
	grep -E '^(hypothesis|pytest)==' constraints.txt >> $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check -r $(LOWEST)/pins.txt -e .
	touch $@
