PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
FOLDERS := $(shell find accuracy analysis api assembly engine finance grids jit operators solvers \
	symbolic timestepping -type d -not -name __pycache__)
LOWEST := $(VENV)/lowest
LOWEST_INSTALL := $(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python
# Quick, and between them they lean on what differs most among versions.
LOWEST_TESTS := finance_edges formulas fused_adi iterative_limits netcdf solution
# Waiting ranks spin, so beside other tests these take several times as long.
MPI_TESTS := tests/backends/test_petsc_mpi.py tests/backends/test_petsc_lines.py
BENCHMARKS := one_dimension tolerance transparent several_dimensions stochastic_volatility \
	nonlinear composition gradient calibration reliability petsc_3d
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: demo test compatibility lowest lint docs package petsc benchmarks

demo: $(VENV)/library
	$(BIN)/python examples/demo.py

test: $(VENV)/tools
	$(BIN)/python -m pytest -n 2 --dist loadfile $(MPI_TESTS:%=--ignore %)
	$(BIN)/python -m pytest $(MPI_TESTS)

compatibility: $(VENV)/tools
	$(BIN)/python .ci/check_compatibility.py -n 2 --dist loadfile

lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(LOWEST_INSTALL) --resolution lowest-direct --requirements pyproject.toml --extra plot --extra xarray
	$(LOWEST_INSTALL) --reinstall-package parabolix . pytest pytest-xdist QuantLib
	$(LOWEST)/bin/python -m pytest -n 2 --dist loadfile $(LOWEST_TESTS:%=tests/*/test_%.py)

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/tools
	$(BIN)/mkdocs build --strict

package: $(VENV)/tools
	$(BIN)/python .ci/check_package.py

benchmarks: $(VENV)/tools $(VENV)/release
	$(BIN)/python benchmarks/real_market.py $(abspath $(VENV)/release)
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit 1; done

# PETSc has no wheel, so it is built from source, in ten to fifteen minutes.
petsc: $(VENV)/library
	$(SUDO) apt-get update -qq
	$(SUDO) apt-get install -y -qq --no-install-recommends \
		build-essential pkg-config libmpich-dev libopenblas-dev
	PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 COPTFLAGS=-O2" \
		$(INSTALL) "petsc>=3.26,<3.27" "cython>=3" "setuptools>=77"
	CFLAGS="-O1 -g0" $(INSTALL) --no-build-isolation petsc4py==3.26.1

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

# A strict editable install links each file, so it is redone when a folder gains one.
$(VENV)/library: pyproject.toml $(FOLDERS) | $(BIN)/uv
	$(INSTALL) --reinstall-package parabolix --config-settings editable_mode=strict --editable .
	touch $@

# The first release, for the benchmarks that compare with it.
$(VENV)/release: .ci/releases/0.1.0.toml | $(BIN)/uv
	rm -rf $@ $@-source && mkdir $@-source
	git archive $$(sed -n 's/^release = "\(.*\)"/\1/p' $<) | tar -x -C $@-source
	$(INSTALL) --no-deps --target $@ $@-source

$(VENV)/tools: pyproject.toml | $(VENV)/library
	$(INSTALL) --requirements pyproject.toml --extra dev
	touch $@
