PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint docs

demo: .venv/.installed
	$(BIN)/bclista demo

# Three workers keep two cores busy while some tests wait for other processes.
test: .venv/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m 'not slow'

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m slow

test-all: .venv/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/sphinx-build -q --fail-on-warning -c docs . out/site
	@echo "Open out/site/docs/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
