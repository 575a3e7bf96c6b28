PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test lint calibration benchmark install-check

demo: $(READY)
	$(BIN)/lisanoise-psd demo

test: $(READY)
	$(BIN)/pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

calibration: $(READY)
	$(BIN)/python scripts/calibration.py

benchmark: $(READY)
	$(BIN)/python scripts/benchmark.py --simulator

install-check:
	PYTHON=$(PYTHON) sh scripts/install_check.sh

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[sim,dev]'
	touch $@
