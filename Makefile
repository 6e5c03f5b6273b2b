# Each target does its own set-up, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
NEWEST := $(VENV)/newest
# One pass through each library that a newer Python brings in a newer version.
QUICK := tests/basics/test_compiling.py tests/basics/test_config.py tests/scores/test_table.py tests/cli/test_fuse.py \
	tests/training/test_own_fusion.py::test_a_module_with_state_is_validated_resumed_saved_and_loaded

.PHONY: demo test test-newest lint docs

demo: $(VENV)/.has-lava
	$(BIN)/lava demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

# On the newest Python that conda-forge has, where pip takes a newer JAX and NumPy.
test-newest: $(NEWEST)/.has-lava
	$(NEWEST)/bin/python -m pytest -W error::FutureWarning -o cache_dir=$(NEWEST)/cache $(QUICK)
	LAVA_DEBUG=1 XDG_CACHE_HOME=$(abspath $(NEWEST))/cache $(NEWEST)/bin/python -W error::FutureWarning \
		-m lava_jax demo --out $(NEWEST)/demo
	$(NEWEST)/bin/python benchmarks/accelerator.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "lava-jax needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-lava: pyproject.toml | $(BIN)/python
	@echo "Installing lava-jax into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

# torch comes first, at one version: an open range can pull a CUDA build of several GB.
$(VENV)/.has-test: pyproject.toml | $(BIN)/python
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable '.[test]'
	$(INSTALL) --no-deps invisible-watermark==0.2.0
	@touch $@ $(VENV)/.has-lava

$(VENV)/.has-lint $(VENV)/.has-docs: $(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@ $(VENV)/.has-lava

# Only wheels: where one is missing, pip must say so and not compile for minutes.
$(NEWEST)/.has-lava: pyproject.toml
	@command -v micromamba >/dev/null || { echo "test-newest needs micromamba on the PATH, to install Python from conda-forge" >&2; exit 1; }
	rm -rf $(NEWEST)
	micromamba create --quiet --yes --prefix $(abspath $(NEWEST)) --override-channels --channel conda-forge python pip
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check --only-binary :all: --no-binary promise \
		--editable . beartype hypothesis pandas pytest scikit-learn
	@touch $@
