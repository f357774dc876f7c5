# Each target creates the environment that it needs. For another Python: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-ci test-oldest lint benchmark papers

demo: $(VENV)/installed
	$(BIN)/jgibbs example rats --out output/rats --overwrite

test: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m slow

# In one run, the two sets share their compiled programs.
test-ci: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m "not thorough"

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/installed
	$(BIN)/python -m pip install -q nutpie pymc
	$(BIN)/python -m experiments.benchmarks.peers

papers: $(VENV)/installed
	$(BIN)/python -m experiments.papers

# The lower bounds in pyproject.toml, exactly. They need Python 3.11 or 3.12.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -e ".[dev]" $$(sed -n 's/^    "\([a-z0-9]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/python $(PYTEST) -m "not slow"

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[dev]"
	@# An editable install has no bytecode, and where none may be written each process would compile the source.
	$(BIN)/python -m compileall -q jgibbs models
	touch $@
