PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILT := $(VENV)/.built
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadgroup
KERNELS := $(shell find skrel -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

# pip is told to compile no bytecode, which is quicker as long as imports may cache their own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs bench develop fuzz install-check clean

demo: $(VENV)/.has-plot $(BUILT)
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-dev $(BUILT)
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev $(BUILT)
	$(PYTEST) -m slow

lint: $(VENV)/.has-dev $(BUILT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

docs: $(VENV)/.has-docs $(BUILT)
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --jobs auto docs build/html

bench: $(VENV)/.has-dev $(BUILT)
	$(BIN)/python benchmarks/run.py

develop: $(VENV)/.has-dev $(BUILT)

fuzz:
	bash .ci/fuzz

install-check:
	bash .ci/install

clean:
	rm -rf $(VENV) build docs/gallery docs/generated examples/output output skrel.egg-info
	find skrel -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The dev extra holds the others, so it stands in for them.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python .ci/requirements.py $* >$@.txt
	$(PIP_INSTALL) --requirement $@.txt
	touch $@ $(if $(filter dev,$*),$(VENV)/.has-plot $(VENV)/.has-docs)

# One build serves every extra. It is not isolated, so unchanged kernels keep their C files.
$(BUILT): pyproject.toml setup.py $(KERNELS) | $(VENV)/.has-build
	$(PIP_INSTALL) --no-build-isolation --no-deps --editable .
	touch $@
