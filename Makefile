# Every target first creates the environment in $(VENV), unless it is up to date.
PYTHON ?= python3
VENV ?= .venv
DEMO ?= experiment=nonlinear
VERSIONS = .ci/tested-versions.txt
READY = $(VENV)/.ready

.PHONY: demo test lint

demo: $(READY)
	$(VENV)/bin/torchioc $(DEMO)

# One thread for each worker: the tests' matrices are small, and spare threads only fight for the cores.
test: $(READY)
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# torch goes in first and alone, so that no other package chooses its build.
$(READY): pyproject.toml $(VERSIONS)
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet $$(grep '^torch==' $(VERSIONS))
	$(VENV)/bin/python -m pip install --quiet --constraint $(VERSIONS) --editable ".[dev]"
	touch $@
