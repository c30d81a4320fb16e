PYTHON ?= python3
VENV ?= .venv
UV ?= uv
BIN := $(VENV)/bin
LOCK := constraints.txt
INSTALL := $(BIN)/pip install --quiet --constraint $(LOCK)

.PHONY: run test test-torch lint wheel benchmark-setup lock

run: $(VENV)/.core
	$(BIN)/learn-jax example runs/example
	$(BIN)/learn-jax train --config runs/example/config.toml $(ARGS)

# The tests start many processes, which then need not each compile the source.
test: $(VENV)/.lifelines
	$(BIN)/python -m compileall -q learn_jax benchmarks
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

# Follow pyproject.toml, and keep each pin that still fits. ARGS=--upgrade moves them all to the newest versions.
lock:
	$(UV) pip compile --quiet pyproject.toml --extra test --extra lint --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file $(LOCK) $(ARGS)

$(VENV)/.core: pyproject.toml $(LOCK)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

# A reference for the tests. With its own requirements, it would hold them to an older pandas than users get.
$(VENV)/.lifelines: $(VENV)/.test
	$(BIN)/pip install --quiet --no-deps lifelines==0.30.3
	touch $@

# Outside the lock, since EconML has upper limits of its own.
$(VENV)/.benchmark: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	touch $@

# One extra of pyproject.toml.
$(VENV)/.%: $(VENV)/.core
	$(INSTALL) --editable ".[$*]"
	touch $@
