PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(shell find skrel -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

# pip is told to compile no bytecode, which is quicker as long as imports may cache their own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs bench develop fuzz install-check clean

demo: $(VENV)/.installed-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadgroup

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --jobs auto docs build/html

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py

develop: $(VENV)/.installed-dev

fuzz:
	bash .ci/fuzz

install-check:
	bash .ci/install

clean:
	rm -rf $(VENV) build docs/generated output skrel.egg-info
	find skrel -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The dev extra holds the others, so it stands in for them and saves a build.
$(VENV)/.installed-%: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@ $(if $(filter dev,$*),$(VENV)/.installed-plot $(VENV)/.installed-docs)
