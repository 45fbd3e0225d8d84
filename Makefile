PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/runnable
	$(BIN)/loopwright demo

# Most of the slow tests wait on real time rather than on the processor, so there are more workers than cores.
test: .venv/installed
	$(BIN)/pytest -n 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/python benchmarks/runtime

# The demo needs the product alone, without the tools and peers of the tests.
.venv/runnable: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Loopwright needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed: .venv/runnable
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
