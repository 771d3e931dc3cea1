# Every target first installs what it needs into $(VENV), unless that is up to date.
PYTHON ?= python3
VENV ?= .venv
DEMO ?= experiment=nonlinear
VERSIONS ?= .ci/tested-versions.txt
INSTALL = $(VENV)/bin/python -m pip install --quiet --constraint $(VERSIONS)

.PHONY: demo test lint docs test-lowest

demo: $(VENV)/.package
	$(VENV)/bin/torchioc $(DEMO)

# One thread for each worker: the tests' matrices are small, and spare threads only fight for the cores.
test: $(VENV)/.ready
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)

lint: $(VENV)/.ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# The manual as a searchable site, in build/site. A broken link fails the build.
docs: $(VENV)/.ready
	$(VENV)/bin/mkdocs build --quiet

# The tests on the lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest:
	$(MAKE) test VENV=$(VENV)-lowest VERSIONS=.ci/lowest-versions.txt

# torch goes in first and alone, so that no other package chooses its build.
$(VENV)/.package: pyproject.toml $(VERSIONS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' $(VERSIONS))
	$(INSTALL) --editable .
	touch $@

$(VENV)/.ready: $(VENV)/.package
	$(INSTALL) --editable ".[dev]"
	touch $@
