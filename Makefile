PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

# Geometry, files, the operators, every stored model, and two steps of each experiment.
QUICK := tests/geometry tests/metrics tests/io/volumes tests/stored tests/cli/test_overrides.py \
	tests/cli/test_check.py::test_reports_versions_and_agreement \
	tests/cli/test_train.py::test_every_experiment_logs_under_the_same_names

.PHONY: demo install test test-quick test-lowest lint wheel-check docs pictures notebooks bench

demo: .venv/.installed
	$(BIN)/python train.py

install: .venv/.installed

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

test-quick: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(QUICK)

test-lowest:
	PYTHON=$(PYTHON) bash .ci/test-lowest $(filter-out tests/io/%,$(QUICK)) tests/io tests/pipeline

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/.installed-dev
	bash .ci/check-wheel

docs: .venv/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: .venv/.installed-dev
	$(BIN)/python -m scripts.pictures
	$(BIN)/python -m scripts.tutorial

notebooks: .venv/.installed-dev
	$(BIN)/python -m scripts.notebooks

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks projectors
	$(BIN)/python -m benchmarks networks
	$(BIN)/python -m benchmarks commands
	$(BIN)/python -m benchmarks large_volume
	$(BIN)/python -m benchmarks estimate
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks slice_peers

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(INSTALL) --editable '.[dev,docs,joblib,optuna,slurm]'
	touch $@

.venv/.installed-bench: .venv/.installed
	$(INSTALL) --editable '.[bench]'
	touch $@
