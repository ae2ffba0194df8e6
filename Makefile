PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

.PHONY: run test test-all check bench compiled

run: $(READY)
	@$(BIN)/equiplay run wholesale-electricity

test: compiled
	$(PYTEST) -m 'not slow'

test-all: compiled
	$(PYTEST)

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright
	$(BIN)/lint-imports

bench: compiled .peers/.ready
	$(BIN)/python benchmarks/run.py $(SUITES)

# Where Python writes no bytecode by itself, every actor would compile the source anew.
compiled: $(READY)
	@$(BIN)/python -m compileall -q agents cli coordinators scenarios sim

.peers/.ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Equiplay needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	@echo "Setting up .venv; this takes a minute or two."
	@$(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
