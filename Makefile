# h5py has no build for Python 3.15 yet, so .python-version names 3.14.
PYTHON ?= $(or $(shell command -v python$$(cat .python-version)),python3)
BIN = .venv/bin

.PHONY: demo test test-slow test-gpu lint notebooks docs bench

demo: .venv/installed
	$(BIN)/dtcoco sweep sweeps/quickstart.toml --out results/quickstart

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# In the Python whose JAX finds your GPUs, with this package and pytest: first one GPU, then all.
ON_ONE_GPU = import jax, pytest, sys; jax.config.update("jax_cuda_visible_devices", "0"); \
	jax.devices("gpu"); sys.exit(pytest.main())
test-gpu:
	$(PYTHON) -c '$(ON_ONE_GPU)' -rs tests/gpu -k "not two_devices"
	$(PYTHON) -m pytest -rs tests/gpu -k two_devices

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	$(BIN)/pytest -n 2 -W default --nbmake notebooks

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 13) and "Python 3.13 or newer is needed: make PYTHON=python3.14")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
