# Each target sets up what it needs in a virtual environment. `make test PYTHON=python3.12` chooses
# the interpreter: 3.11 gets PyMC 5, and later ones PyMC 6.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python

.PHONY: demo test test-extras test-lowest lint docs figures bench coverage package

demo: $(VENV)/.package
	$(BIN)/python examples/engel.py --output build

test: $(VENV)/.group-test
	$(BIN)/python -m pytest --numprocesses auto --dist loadfile $(PYTEST_ARGS)

# pymc-extras holds PyMC back, to a release that warns under today's PyTensor.
test-extras:
	$(MAKE) VENV=$(VENV)-extras $(VENV)-extras/.group-extras
	$(VENV)-extras/bin/python -m pytest -W ignore tests/test_extras.py

# The oldest versions that pyproject.toml allows, beside the newest test tools that accept them.
test-lowest:
	$(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/.lowest
	$(VENV)-lowest/bin/python -m pytest $(or $(PYTEST_ARGS),--numprocesses auto --dist loadfile)

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.group-docs
	$(BIN)/mkdocs build --strict

# The paper's study goes on from what build/paper holds.
figures: $(VENV)/.group-test
	$(BIN)/python -m tools.pages
	$(BIN)/python examples/engel.py --output docs/figures
	$(BIN)/python -m benchmarks.coverage.figure
	$(BIN)/python -m examples.paper.validity --draws 19 --output build/paper --cores 2
	$(BIN)/python -m examples.paper.validity_plot --draws 19 --output build/paper
	cp build/paper/validity.png docs/figures/paper-validity.png

bench: $(VENV)/.group-bench
	$(BIN)/python -m benchmarks $(ONLY)

coverage: $(VENV)/.group-bench
	$(BIN)/python -m benchmarks.coverage $(ONLY)

# Installs each of wheel, sdist and git URL into a clean environment, and runs the README there.
SOURCES ?= wheel sdist git
package: $(BIN)/uv
	$(BIN)/python .ci/check_install.py $(SOURCES)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.package: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.lowest: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct \
		pyproject.toml --extra bambi --group lowest > $(VENV)/lowest.txt
	$(INSTALL) --editable . --group test --constraints $(VENV)/lowest.txt
	touch $@

$(VENV)/.group-%: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable . --group $*
	touch $@
