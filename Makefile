PYTHON ?= python3
VENV ?= .venv
PORT ?= 9092
# Test processes. Many tests wait for a broker or a timeout, so two cores keep three busy. 0 runs them in pytest's own.
JOBS ?= 3
BIN := $(VENV)/bin
# Refits lower their own priority, and would starve beside the other tests unless all have the lowest.
PYTEST = nice -n 19 $(BIN)/python -m pytest -n $(JOBS) --dist loadgroup --durations 15

.PHONY: demo test test-slow lint kafka

demo: $(VENV)/.runtime
	$(BIN)/stream-icp demo

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow --timeout 1800 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

kafka: $(VENV)/.runtime
	exec $(BIN)/python -m devtools.broker --port $(PORT)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib  # tests start many workers, maybe with caching off
	touch $@ $(VENV)/.runtime
