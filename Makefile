PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
CONSTRAINTS ?= constraints.txt
MICROMAMBA ?= micromamba
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)

# PyPI's torch for Linux brings gigabytes of CUDA, which only an NVIDIA GPU can use.
ifeq ($(shell uname -s),Linux)
TORCH_INDEX ?= $(shell nvidia-smi -L >/dev/null 2>&1 || echo https://download.pytorch.org/whl/cpu)
endif

# Programs from conda-forge that tests use. Each gets a prefix of its own, since not all install together.
PROGRAMS = xrootd

.PHONY: demo programs test test-oldest lint docs

demo: $(VENV)/installed
	$(BIN)/ran-hep demo --overwrite

programs: $(PROGRAMS:%=.programs/%/installed)

.programs/%/installed:
	rm -rf $(@D)
	$(MICROMAMBA) create --yes --quiet --prefix "$(CURDIR)/$(@D)" --override-channels --channel conda-forge $*
	touch $@

# Two test processes share the cores, so idle threads must not spin. Freed arrays are kept for the next ones.
TEST_SETTINGS = OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 \
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=500000000

test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q ran_hep
	$(TEST_SETTINGS) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-oldest: $(OLDEST_VENV)/oldest.txt
	$(MAKE) test VENV=$(OLDEST_VENV) CONSTRAINTS=$<

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each lower bound as an exact version, so a bound must name a release that installs beside the others.
$(OLDEST_VENV)/oldest.txt: pyproject.toml
	mkdir -p $(@D)
	grep -oE '"[A-Za-z0-9_.-]+>=[^",;]+' $< | sed -e 's/"//' -e 's/>=/==/' > $@

# Only torch itself comes from that index. What it needs is installed with the package.
$(VENV)/tried-torch-index: $(CONSTRAINTS) | $(BIN)/python
	@test -z "$(TORCH_INDEX)" \
	|| $(INSTALL) --no-deps --retries 1 --timeout 5 --index-url "$(TORCH_INDEX)" torch 2>$@.log \
	|| echo "Could not get torch from TORCH_INDEX (see $@.log). Using pip's usual index, which may bring gigabytes of CUDA."
	@touch $@

$(VENV)/installed: pyproject.toml $(VENV)/tried-torch-index
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml $(VENV)/tried-torch-index
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml $(VENV)/tried-torch-index
	$(INSTALL) --editable '.[docs]'
	touch $@ $(VENV)/installed
