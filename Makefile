PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks benchmarks

demo: $(VENV)/has-core
	mkdir -p demo
	$(BIN)/jaxcascade design hadamard:4 --out demo/hadamard.npz --plot demo/hadamard.png
	$(BIN)/jaxcascade robustness demo/hadamard.npz --strength 1e-3 --bandwidth 1 --samples 10000 \
		--plot demo/noise.png

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter lab notebooks

benchmarks: $(VENV)/has-benchmarks
	for name in monte_carlo everyday scaling protocol_time; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
