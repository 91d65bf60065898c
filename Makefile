PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo install test lint wheel-check bench

demo: .venv/.installed
	$(BIN)/python train.py

install: .venv/.installed

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/.installed-dev
	bash .ci/check-wheel

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks.projectors
	$(BIN)/python -m benchmarks.networks
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.large_volume

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(INSTALL) --editable '.[dev,joblib,optuna,slurm]'
	touch $@

.venv/.installed-bench: .venv/.installed
	$(INSTALL) --editable '.[bench]'
	touch $@
