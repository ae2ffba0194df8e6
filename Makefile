PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: run test check bench

run: $(READY)
	@$(BIN)/equiplay run wholesale-electricity

test: $(READY)
	$(BIN)/pytest -q

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright
	$(BIN)/lint-imports

bench: $(READY) .peers/.ready
	$(BIN)/python benchmarks/run.py $(SUITES)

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
