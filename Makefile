PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Work stealing keeps neighbouring tests, and so their shared fixtures, on one worker, and no worker idle.
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Without cached byte code, each of the many processes that the tests start would compile gridbed again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint install

demo: $(VENV)/.installed
	$(BIN)/gridbed demo

test: $(VENV)/.dev-installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev-installed
	$(PYTEST) -m slow

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.dev-installed

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[all,dev]"
	touch $@ $(VENV)/.installed
