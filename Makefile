PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

# Geometry, files, the operators, every stored model, and two steps of each experiment.
QUICK := tests/geometry tests/metrics tests/io/volumes tests/stored tests/cli/test_overrides.py \
	tests/cli/test_check.py::test_reports_versions_and_agreement \
	tests/cli/test_train.py::test_every_experiment_logs_under_the_same_names

.PHONY: demo install test test-quick test-lowest lint wheel-check bench

demo: .venv/.installed
	$(BIN)/python train.py

install: .venv/.installed

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

test-quick: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(QUICK)

test-lowest:
	PYTHON=$(PYTHON) bash .ci/test-lowest $(filter-out tests/io/%,$(QUICK)) tests/io tests/prepare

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
	$(BIN)/python -m benchmarks.roi_lab
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.slice_peers
	test -z "$$TOMOSR_FIRST_RELEASE" || $(BIN)/python -m benchmarks.prediction
	test -z "$$TOMOSR_FIRST_RELEASE" || $(BIN)/python -m benchmarks.wide_scans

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
