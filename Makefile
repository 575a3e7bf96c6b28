PYTHON ?= python3
PYTHON312 ?= python3.12
VENV ?= .venv
INTEROP_VENV ?= .venv-interop
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -n 2 --dist loadfile -p shapes \
	--jaxtyping-packages=lisanoise_psd,shapes.checked

.PHONY: demo test test-slow lint docs browser-test interop calibration sbc own-models budget \
	comparisons mission glitches evolving pixels filling background robustness chains odd-records \
	benchmark install-check

demo: $(READY)
	$(BIN)/lisanoise-psd demo

test: $(READY)
	$(PYTEST) -m 'not slow'

test-slow: $(READY)
	$(PYTEST) -m slow

docs: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[docs]'
	$(BIN)/mkdocs build --strict

browser-test: docs
	$(BIN)/python -m pip install --quiet --constraint constraints.txt playwright
	$(BIN)/pytest browser

interop:
	$(PYTHON312) -m venv $(INTEROP_VENV)
	$(INTEROP_VENV)/bin/python -m pip install --quiet --editable . \
		$(addprefix -r ,$(wildcard interop/*requirements.txt))
	$(INTEROP_VENV)/bin/pytest interop

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

calibration: $(READY)
	$(BIN)/python scripts/calibration.py

sbc: $(READY)
	$(BIN)/python scripts/sbc.py

own-models: $(READY)
	$(BIN)/python scripts/own_models.py

budget: $(READY)
	$(BIN)/python scripts/budget.py

comparisons: $(READY)
	$(BIN)/python scripts/comparisons.py --engine laplace

mission: $(READY)
	$(BIN)/python scripts/mission.py --engine laplace

# Only lisaglitch's waveforms and jaxglitches' catalogue are used, which need nothing more.
glitches: $(READY)
	$(BIN)/python -m pip install --quiet --no-deps --ignore-requires-python --upgrade \
		--target build/glitches lisaglitch==2.0.0 jaxglitches==0.1.0
	PYTHONPATH=build/glitches $(BIN)/python scripts/glitches.py

evolving: $(READY)
	$(BIN)/python scripts/evolving.py --engine laplace

pixels: interop
	$(INTEROP_VENV)/bin/python scripts/pixels.py --engine laplace

filling: interop
	$(INTEROP_VENV)/bin/python scripts/filling.py --engine laplace

# Of bahamas, only what needs no PyTorch is used.
background: interop
	$(INTEROP_VENV)/bin/python -m pip install --quiet --no-deps bahamas==0.1.2
	$(INTEROP_VENV)/bin/python scripts/benchmark/background_peer.py
	$(INTEROP_VENV)/bin/python scripts/background.py

robustness: $(READY)
	$(BIN)/python scripts/robustness.py

chains: $(READY)
	$(BIN)/python scripts/chains.py

odd-records: $(READY)
	$(BIN)/python scripts/odd_records.py

benchmark: $(READY)
ifdef AGAINST
	$(BIN)/python scripts/benchmark/against.py $(AGAINST)
else
	$(BIN)/python scripts/benchmark/run.py $(if $(PEER),--peer .venv-peer --python312 $(PYTHON312))
endif

install-check:
	PYTHON=$(PYTHON) sh scripts/install_check.sh

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[sim,dev]'
	touch $@
