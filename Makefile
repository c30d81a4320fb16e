PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-torch lint wheel benchmark-setup

run: $(VENV)/.core
	$(BIN)/learn-jax example runs/example
	$(BIN)/learn-jax train --config runs/example/config.toml $(ARGS)

test: $(VENV)/.lifelines
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/test_against_torch.py $(ARGS)

test-torch: $(VENV)/.test $(VENV)/.torch
	$(BIN)/python -m pytest tests/test_against_torch.py $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.lint
	$(BIN)/python -m build --wheel

benchmark-setup: $(VENV)/.benchmark

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# A reference for the tests. With its own requirements, it would hold them to an older pandas than users get.
$(VENV)/.lifelines: $(VENV)/.test
	$(BIN)/pip install --quiet --no-deps lifelines==0.30.3
	touch $@

# One extra of pyproject.toml.
$(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
