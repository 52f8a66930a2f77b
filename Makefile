PYTHON ?= python3
VENV ?= .venv
NOTEBOOKS ?= notebooks/*.ipynb
BIN = $(VENV)/bin

.PHONY: demo test test-brief test-manual test-all lint docs outputs notebooks benchmark trials

demo: $(VENV)/.installed
	$(BIN)/jaxdesign next demo/theophylline.py demo/theophylline.csv --num 3

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -q -m "not slow and not manual"

test-brief: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -q -m "brief and not slow"

test-manual: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -q -m manual

test-all: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -q

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/manual

outputs: $(VENV)/.installed-test
	$(BIN)/python docs/show_outputs.py README.md docs/*.md

notebooks: $(VENV)/.installed-test $(VENV)/.installed-docs
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace $(NOTEBOOKS)
	$(BIN)/python docs/tidy_notebooks.py $(NOTEBOOKS)

benchmark: $(VENV)/.installed-test $(VENV)/.installed-peers
	$(BIN)/python -m tests.benchmarks $(BENCHMARKS)

trials: $(VENV)/.installed-test
	$(BIN)/python -m tests.trials $(TRIALS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	touch $@
