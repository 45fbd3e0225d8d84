PYTHON ?= python3
BIN := .venv/bin

.PHONY: test lint bench

# Most of the slow tests wait on real time rather than on the processor, so there are more workers than cores.
test: .venv/installed
	$(BIN)/pytest -n 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/python benchmarks/runtime

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
